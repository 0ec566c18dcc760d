#!lua flags=allow-oom
-- Deleting is how a full Redis gets room again, so it may run when nothing else can write.
-- KEYS goes on with the order of the exports, each shard's head, and then all the rest.
-- With a uid and a version, those must be the sketch's.
local index, usage, extra_bytes, exporters, exports = unpack(KEYS, 1, 5)
local first_head = 7
local name, shards, uid, version = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])

if uid then
  for at = first_head, first_head + shards - 1 do
    version = version - (redis.call('HGET', KEYS[at], 'version') or 0)
  end
  if version ~= 0 or redis.call('HGET', KEYS[first_head], 'uid') ~= uid then
    return 'changed'
  end
end
local found = redis.call('HEXISTS', index, name) + redis.call('EXISTS', unpack(KEYS, first_head, first_head + shards - 1))
for _, charges in ipairs({index, extra_bytes}) do
  local charge = redis.call('HGET', charges, name)
  if charge then
    redis.call('HDEL', charges, name)
    if redis.call('DECRBY', usage, charge) <= 0 then
      redis.call('DEL', usage)
    end
  end
end
for _, digest in ipairs(redis.call('HKEYS', exports)) do
  if redis.call('HGET', exporters, digest) == name then
    redis.call('HDEL', exporters, digest)
  end
end
for at = 5, #KEYS, 1000 do
  redis.call('UNLINK', unpack(KEYS, at, math.min(at + 999, #KEYS)))
end
return found
