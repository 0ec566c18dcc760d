#!lua flags=allow-oom
-- Deleting is how a full Redis gets room again, so it may run when nothing else can write.
local listed = redis.call('HDEL', KEYS[1], ARGV[1])
return listed + redis.call('UNLINK', unpack(KEYS, 2))
