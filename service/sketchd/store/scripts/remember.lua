#!lua
-- Keep the receipts of an export under the digest of its bytes, if the tenant has room. The oldest make way.
local head, exports, order, exporters, usage, extra_bytes = unpack(KEYS)
local name, uid, digest, receipts = unpack(ARGV, 1, 4)
local most_exports, most_bytes, tenant_bytes = tonumber(ARGV[5]), tonumber(ARGV[6]), tonumber(ARGV[7])

local more = #receipts - redis.call('HSTRLEN', exports, digest)
if redis.call('HGET', head, 'uid') ~= uid or (redis.call('GET', usage) or 0) + more > tenant_bytes then
  return 0
end
redis.call('HSET', exports, digest, receipts)
redis.call('HSET', exporters, digest, name)
redis.call('LREM', order, 0, digest)
redis.call('LPUSH', order, digest)

local held = 0
for at, earlier in ipairs(redis.call('LRANGE', order, 0, -1)) do
  local size = redis.call('HSTRLEN', exports, earlier)
  held = held + size
  if at > most_exports or held > most_bytes then
    redis.call('RPOP', order)
    redis.call('HDEL', exports, earlier)
    if redis.call('HGET', exporters, earlier) == name then
      redis.call('HDEL', exporters, earlier)
    end
    more = more - size
  end
end
redis.call('HINCRBY', extra_bytes, name, more)
redis.call('INCRBY', usage, more)
return 1
