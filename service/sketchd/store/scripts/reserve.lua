#!lua
-- Raise the bytes that a sketch counts toward its tenant's quota. A repeat, or a smaller number, changes nothing.
local head, index, usage = unpack(KEYS)
local name, uid, reserved, most_bytes = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])

local before = redis.call('HGET', index, name)
if not before or redis.call('HGET', head, 'uid') ~= uid then
  return 'fenced'
end
local more = reserved - before
if more > 0 then
  if (redis.call('GET', usage) or 0) + more > most_bytes then
    return 'tenant_bytes'
  end
  -- In two steps, with the numbers as they came: Lua would write a large difference with an exponent.
  redis.call('DECRBY', usage, before)
  redis.call('INCRBY', usage, reserved)
  redis.call('HSET', index, name, reserved)
end
return 'reserved'
