-- Every change to one shard's tokens. Times are milliseconds on the server's clock.
--
-- mod.rs describes the keys and their fields. KEYS has the shard's two indexes and, for an
-- operation on one token, that token's hash. ARGV has the operation, the prefix of the shard's
-- keys, and then:
--
--   advance  idle timeout, quota of working places, the request's count, the response's count
--            Returns 1 if the count was new, 0 if it was spent, and -1 if the token has ended.
--   lanes    idle timeout, quota of working places, the proven record or '', n lanes, n counts
--            Returns 1 or 0 for each count, or an empty list if the token has ended.
--   count    (nothing)
--            Returns the number of working tokens.
--   insert   unused timeout, quota of unused tokens, maximum age, member, record
--   remove   (nothing)
--   sweep    the position of an index in KEYS, a cursor, a pattern of members
--            Ends the matching tokens in one step of a scan, and returns the next cursor.
--
-- A command that is added here must be added to probe.lua too.
local unused, working, record = KEYS[1], KEYS[2], KEYS[3]
local operation, prefix = ARGV[1], ARGV[2]

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- A working token takes one place for each PLACE_SIZE bytes. Its first is its member of `working`, and each further one
-- is a member of `extra` that expires with it.
local extra = prefix .. 'extra'
local PLACE_SIZE, RECORD_SIZE, LANE_SIZE = 4096, 512, 64
-- How many of the idlest tokens, and of the busiest, show who holds most.
local SAMPLE = 1024

-- The members of `extra` for a token of this size.
local function extra_members(member, bytes)
  local members = {}
  for place = 1, math.floor(bytes / PLACE_SIZE) do
    members[place] = member .. ':' .. place
  end
  return members
end

-- Ends a token. The first 32 digits of a member are the token, and the other 32 stand for its peer.
local function drop(index, member)
  local key = prefix .. string.sub(member, 1, 32)
  for _, place in ipairs(extra_members(member, tonumber(redis.call('HGET', key, 'bytes') or 0))) do
    redis.call('ZREM', extra, place)
  end
  redis.call('DEL', key)
  redis.call('ZREM', index, member)
end

-- Lists the members until their life ends, and returns whether any is new.
local function enlist(index, members, life)
  if #members == 0 then
    return false
  end
  local scored = {}
  for i, member in ipairs(members) do
    scored[2 * i - 1], scored[2 * i] = now + life, member
  end
  local added = redis.call('ZADD', index, unpack(scored))
  if redis.call('PTTL', index) < life then
    redis.call('PEXPIRE', index, life)
  end
  return added > 0
end

-- Removes the expired members of an index, and counts the rest.
local function count_live(index)
  redis.call('ZREMRANGEBYSCORE', index, '-inf', now)
  return redis.call('ZCARD', index)
end

-- The members of an index, the idlest first, without the middle of a large one.
local function sample(index)
  local size = redis.call('ZCARD', index)
  local members = redis.call('ZRANGE', index, 0, SAMPLE - 1)
  for _, member in ipairs(redis.call('ZRANGE', index, math.max(SAMPLE, size - SAMPLE), -1)) do
    members[#members + 1] = member
  end
  return members
end

-- Each peer's places, and its tokens other than `spared`, the idlest first.
local function holders_of_working(spared)
  local extra_places = {}
  for _, place in ipairs(sample(extra)) do
    local member = string.sub(place, 1, 64)
    extra_places[member] = (extra_places[member] or 0) + 1
  end
  local holders, by_peer = {}, {}
  for _, member in ipairs(sample(working)) do
    local peer = string.sub(member, 33)
    if not by_peer[peer] then
      by_peer[peer] = {places = 0, tokens = {}, evicted = 0}
      holders[#holders + 1] = by_peer[peer]
    end
    local holder, places = by_peer[peer], 1 + (extra_places[member] or 0)
    holder.places = holder.places + places
    if member ~= spared then
      holder.tokens[#holder.tokens + 1] = {member = member, places = places}
    end
  end
  return holders
end

-- Keeps the working tokens within their quota. Whoever holds most loses its idlest.
local function make_room(quota, spared)
  local excess = count_live(working) + count_live(extra) - quota
  if excess <= 0 then
    return
  end
  -- Finding the holders takes a millisecond, so room is made for the next few tokens too.
  excess = excess + math.min(math.floor(quota / 64), 32)
  local holders = holders_of_working(spared)
  -- Redis serves nobody else while this runs, so one call evicts at most 64 tokens.
  for _ = 1, 64 do
    local largest
    for _, holder in ipairs(holders) do
      if holder.evicted < #holder.tokens and (not largest or holder.places > largest.places) then
        largest = holder
      end
    end
    if excess <= 0 or not largest then
      return
    end
    largest.evicted = largest.evicted + 1
    local token = largest.tokens[largest.evicted]
    drop(working, token.member)
    largest.places = largest.places - token.places
    excess = excess - token.places
  end
end

-- A token that has dropped out of its index could not be ended with its peer's others.
local function is_live(last, deadline, member)
  return last and deadline and member and redis.call('ZSCORE', last == '' and unused or working, member)
end

-- Restarts a token's idle time, lists it as working, and makes room if it takes a new place.
local function mark_used(last, deadline, member, bytes)
  if last == '' then
    redis.call('ZREM', unused, member)
  end
  local life = math.min(tonumber(ARGV[3]), deadline - now)
  redis.call('PEXPIRE', record, life)
  local is_new = enlist(working, {member}, life)
  local has_grown = enlist(extra, extra_members(member, bytes), life)
  if is_new or has_grown then
    make_room(tonumber(ARGV[4]), member)
  end
end

if operation == 'advance' then
  local count, next_count = ARGV[5], ARGV[6]
  local last, deadline, member, bytes = unpack(redis.call('HMGET', record, 'count', 'deadline', 'member', 'bytes'))
  if not is_live(last, deadline, member) then
    return -1
  end
  -- Counts are padded to one length, so they compare as text. An unused token's is empty.
  if count <= last then
    return 0
  end
  redis.call('HSET', record, 'count', next_count)
  mark_used(last, deadline, member, tonumber(bytes or 0))
  return 1
elseif operation == 'lanes' then
  -- After the record that proves the token, if any, come n lanes and then their n counts.
  local proven, n = ARGV[5], (#ARGV - 5) / 2
  local found = redis.call('HMGET', record, 'count', 'deadline', 'member', 'bytes', unpack(ARGV, 6, 5 + n))
  if not is_live(found[1], found[2], found[3]) then
    return {}
  end
  -- `newest` has the lanes that this call has advanced, since a batch may repeat a lane.
  -- `changes` has the fields to set. Setting `count` to 0 marks the token as used.
  local results, newest, changes = {}, {}, {'count', '0'}
  local bytes = tonumber(found[4] or 0)
  for i = 1, n do
    local lane, count = ARGV[5 + i], ARGV[5 + n + i]
    local last = newest[lane] or found[4 + i]
    local is_new = tonumber(count) > tonumber(last or 0)
    results[i] = is_new and 1 or 0
    if is_new then
      bytes = bytes + (last and 0 or LANE_SIZE)
      newest[lane] = count
      changes[#changes + 1] = lane
      changes[#changes + 1] = count
    end
  end
  if #changes > 2 then
    if proven ~= '' then
      changes[#changes + 1] = 'record'
      changes[#changes + 1] = proven
    end
    redis.call('HSET', record, 'bytes', bytes, unpack(changes))
    mark_used(found[1], found[2], found[3], bytes)
  end
  return results
elseif operation == 'count' then
  return count_live(working)
elseif operation == 'insert' then
  -- A call that was sent again may come late, and must not set the count back.
  if redis.call('HGET', record, 'member') then
    return
  end
  local life, quota, max_age, member = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6]
  local bytes = RECORD_SIZE + #ARGV[7]
  redis.call('HSET', record, 'record', ARGV[7], 'count', '', 'deadline', now + max_age, 'member', member, 'bytes', bytes)
  life = math.min(life, max_age)
  redis.call('PEXPIRE', record, life)
  enlist(unused, {member}, life)
  local excess = count_live(unused) - quota
  if excess > 0 then
    for _, oldest in ipairs(redis.call('ZRANGE', unused, 0, excess - 1)) do
      drop(unused, oldest)
    end
  end
elseif operation == 'remove' then
  local member = redis.call('HGET', record, 'member')
  if member then
    drop(unused, member)
    drop(working, member)
  end
elseif operation == 'sweep' then
  local index = KEYS[tonumber(ARGV[3])]
  local cursor, found = unpack(redis.call('ZSCAN', index, ARGV[4], 'MATCH', ARGV[5], 'COUNT', 1000))
  for i = 1, #found, 2 do
    drop(index, found[i])
  end
  return cursor
end
