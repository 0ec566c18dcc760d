#!lua flags=allow-oom
-- Deleting is how a full Redis gets room again, so it may run when nothing else can write.
-- KEYS goes on with each shard's head, and then all the rest. With a uid and a version, those must be the sketch's.
local index, usage, receipt_bytes = unpack(KEYS, 1, 3)
local name, shards, uid, version = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])

if uid then
  for at = 4, 3 + shards do
    version = version - (redis.call('HGET', KEYS[at], 'version') or 0)
  end
  if version ~= 0 or redis.call('HGET', KEYS[4], 'uid') ~= uid then
    return 'changed'
  end
end
local found = redis.call('HEXISTS', index, name) + redis.call('EXISTS', unpack(KEYS, 4, 3 + shards))
for _, charges in ipairs({index, receipt_bytes}) do
  local charge = redis.call('HGET', charges, name)
  if charge then
    redis.call('HDEL', charges, name)
    if redis.call('DECRBY', usage, charge) <= 0 then
      redis.call('DEL', usage)
    end
  end
end
for at = 4, #KEYS, 1000 do
  redis.call('UNLINK', unpack(KEYS, at, math.min(at + 999, #KEYS)))
end
return found
