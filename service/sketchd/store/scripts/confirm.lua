#!lua
-- WAIT covers only its own connection's writes. So this makes one that changes nothing, and that a replica gets after
-- the commit. It returns 0 on a new primary that the commit never reached.
local current = redis.call('HMGET', KEYS[1], 'uid', 'token')
if current[1] ~= ARGV[1] or (current[2] or '') ~= ARGV[2] then
  return 0
end
redis.call('HSET', KEYS[1], 'uid', ARGV[1])
return 1
