-- Tries each command of tokens.lua on a key that does not exist, and returns those that fail, with their errors.
-- None writes: HSET's odd argument is refused only after the ACL has been asked.
local key = KEYS[1]
local calls = {
  {'HGET', key, 'f'}, {'HMGET', key, 'f'}, {'HSET', key, 'f', 'v', 'odd'},
  {'DEL', key}, {'PEXPIRE', key, 1}, {'PTTL', key},
  {'ZADD', key, 'XX', 0, 'm'}, {'ZCARD', key}, {'ZRANGE', key, 0, 0}, {'ZREM', key, 'm'},
  {'ZREMRANGEBYSCORE', key, 0, 0}, {'ZSCAN', key, 0}, {'ZSCORE', key, 'm'},
  {'TIME'},
}
local errors = {}
for _, call in ipairs(calls) do
  local reply = redis.pcall(unpack(call))
  if type(reply) == 'table' and reply.err then
    table.insert(errors, {call[1], reply.err})
  end
end
return errors
