#!lua flags=allow-oom
-- Deleting is how a full Redis gets room again, so it may run when nothing else can write.
local index, usage = KEYS[1], KEYS[2]
local reserved = redis.call('HGET', index, ARGV[1])
if reserved then
  redis.call('HDEL', index, ARGV[1])
  if redis.call('DECRBY', usage, reserved) <= 0 then
    redis.call('DEL', usage)
  end
end
return (reserved and 1 or 0) + redis.call('UNLINK', unpack(KEYS, 3))
