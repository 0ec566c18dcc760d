#!lua flags=allow-oom
local operator, index, usage = unpack(KEYS)
local charged = redis.call('HGET', operator, 'charged')
if charged and redis.call('DECRBY', usage, charged) <= 0 then
  redis.call('DEL', usage)
end
redis.call('SREM', index, ARGV[1])
return redis.call('UNLINK', operator)
