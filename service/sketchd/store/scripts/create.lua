#!lua
-- Store a new sketch unless the name is taken, and return the head of the sketch that has the name.
-- KEYS goes on with a head and a snapshot for each further shard.
local head, snapshot, staged, staging, index, usage = unpack(KEYS, 1, 6)
local name, inline, chunks, reserved = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local most_sketches, most_bytes = tonumber(ARGV[5]), tonumber(ARGV[6])

local refusal
if redis.call('EXISTS', head) == 0 then
  if redis.call('HLEN', index) >= most_sketches then
    refusal = 'sketches_per_tenant'
  elseif (redis.call('GET', usage) or 0) + reserved > most_bytes then
    refusal = 'tenant_bytes'
  elseif chunks > 0 and redis.call('HLEN', staged) ~= chunks then
    refusal = 'unstaged'
  else
    if chunks == 0 then
      redis.call('HSET', snapshot, '0', inline)
    else
      redis.call('RENAME', staged, snapshot)
      redis.call('PERSIST', snapshot)
    end
    redis.call('HSET', head, unpack(ARGV, 7))
    for at = 7, #KEYS, 2 do
      redis.call('COPY', head, KEYS[at], 'REPLACE')
      redis.call('COPY', snapshot, KEYS[at + 1], 'REPLACE')
    end
    redis.call('HSET', index, name, reserved)
    redis.call('INCRBY', usage, reserved)
  end
end
redis.call('UNLINK', staged)
redis.call('SREM', staging, staged)
return refusal or redis.call('HGETALL', head)
