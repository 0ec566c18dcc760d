#!lua
-- Store a new sketch unless the name is taken, and return the head of the sketch that has the name.
-- KEYS goes on with a head and a snapshot for each further shard.
local head, snapshot, staged, staging, index, usage, extra_bytes = unpack(KEYS, 1, 7)
local receipts, receipt_times, new_receipts, new_times = unpack(KEYS, 8, 11)
local name, inline, chunks, reserved = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local most_sketches, most_bytes = tonumber(ARGV[5]), tonumber(ARGV[6])
local charged, restored = ARGV[7], tonumber(ARGV[8])

local refusal
if redis.call('EXISTS', head) == 0 then
  if redis.call('HLEN', index) >= most_sketches then
    refusal = 'sketches_per_tenant'
  elseif (redis.call('GET', usage) or 0) + reserved + charged > most_bytes then
    refusal = 'tenant_bytes'
  elseif chunks > 0 and redis.call('HLEN', staged) ~= chunks then
    refusal = 'unstaged'
  elseif redis.call('HLEN', new_receipts) ~= restored or redis.call('ZCARD', new_times) ~= restored then
    refusal = 'unstaged'
  else
    if chunks == 0 then
      redis.call('HSET', snapshot, '0', inline)
    else
      redis.call('RENAME', staged, snapshot)
      redis.call('PERSIST', snapshot)
    end
    if restored > 0 then
      for from, to in pairs({[new_receipts] = receipts, [new_times] = receipt_times}) do
        redis.call('RENAME', from, to)
        redis.call('PERSIST', to)
      end
    end
    redis.call('HSET', head, unpack(ARGV, 9))
    for at = 12, #KEYS, 2 do
      redis.call('COPY', head, KEYS[at], 'REPLACE')
      redis.call('COPY', snapshot, KEYS[at + 1], 'REPLACE')
    end
    redis.call('HSET', index, name, reserved)
    redis.call('INCRBY', usage, reserved)
    if charged ~= '0' then
      redis.call('HSET', extra_bytes, name, charged)
      redis.call('INCRBY', usage, charged)
    end
  end
end
redis.call('UNLINK', staged, new_receipts, new_times)
redis.call('SREM', staging, staged, new_receipts, new_times)
return refusal or redis.call('HGETALL', head)
