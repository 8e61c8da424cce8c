-- Every change to one shard's tokens. Times are milliseconds on the server's clock.
local unused, working, record = KEYS[1], KEYS[2], KEYS[3]
local operation, prefix = ARGV[1], ARGV[2]

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function drop(index, member)
  redis.call('DEL', prefix .. string.sub(member, 1, 32))
  redis.call('ZREM', index, member)
end

-- Gives the record its life, and keeps the index within its quota.
local function enlist(index, member, life, quota)
  redis.call('PEXPIRE', record, life)
  if redis.call('ZADD', index, now + life, member) == 1 then
    redis.call('ZREMRANGEBYSCORE', index, '-inf', now)
    local excess = redis.call('ZCARD', index) - quota
    if excess > 0 then
      for _, oldest in ipairs(redis.call('ZRANGE', index, 0, excess - 1)) do
        drop(index, oldest)
      end
    end
  end
  if redis.call('PTTL', index) < life then
    redis.call('PEXPIRE', index, life)
  end
end

-- A token that has dropped out of its index could not be ended with its peer's others.
local function is_live(last, deadline, member)
  return last and deadline and member and redis.call('ZSCORE', last == '' and unused or working, member)
end

local function mark_used(last, deadline, member)
  if last == '' then
    redis.call('ZREM', unused, member)
  end
  enlist(working, member, math.min(tonumber(ARGV[3]), deadline - now), tonumber(ARGV[4]))
end

if operation == 'advance' then
  local count, next_count = ARGV[5], ARGV[6]
  local last, deadline, member = unpack(redis.call('HMGET', record, 'count', 'deadline', 'member'))
  if not is_live(last, deadline, member) then
    return -1
  end
  if count <= last then
    return 0
  end
  redis.call('HSET', record, 'count', next_count)
  mark_used(last, deadline, member)
  return 1
elseif operation == 'lanes' then
  -- After the record that proves the token, if any, come n lanes and then their n counts.
  local proven, n = ARGV[5], (#ARGV - 5) / 2
  local found = redis.call('HMGET', record, 'count', 'deadline', 'member', unpack(ARGV, 6, 5 + n))
  if not is_live(found[1], found[2], found[3]) then
    return {}
  end
  local results, newest, changes = {}, {}, {'count', '0'}
  for i = 1, n do
    local lane, count = ARGV[5 + i], ARGV[5 + n + i]
    local is_new = tonumber(count) > tonumber(newest[lane] or found[3 + i] or 0)
    results[i] = is_new and 1 or 0
    if is_new then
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
    redis.call('HSET', record, unpack(changes))
    mark_used(found[1], found[2], found[3])
  end
  return results
elseif operation == 'count' then
  redis.call('ZREMRANGEBYSCORE', working, '-inf', now)
  return redis.call('ZCARD', working)
elseif operation == 'insert' then
  -- A call that was sent again may come late, and must not set the count back.
  if redis.call('HGET', record, 'member') then
    return
  end
  local life, quota, max_age, member = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6]
  redis.call('HSET', record, 'record', ARGV[7], 'count', '', 'deadline', now + max_age, 'member', member)
  enlist(unused, member, math.min(life, max_age), quota)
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
