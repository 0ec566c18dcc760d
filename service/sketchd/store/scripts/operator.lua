#!lua
-- Every change to a learned operator. A trainer holds a lease; one that lapses puts the job up for claiming again.
local operator, index, usage = unpack(KEYS)
local action, now = ARGV[1], tonumber(redis.call('TIME')[1])
local status, digest, holder, lease = unpack(redis.call('HMGET', operator, 'status', 'digest', 'holder', 'lease'))

-- What it stores counts toward the tenant's quota.
local function charge()
  local size = redis.call('HSTRLEN', operator, 'training') + redis.call('HSTRLEN', operator, 'trained')
  redis.call('INCRBY', usage, size - (redis.call('HGET', operator, 'charged') or 0))
  redis.call('HSET', operator, 'charged', size)
end

if action == 'create' then
  if status then
    return digest == ARGV[3] and 'same' or 'taken'
  elseif redis.call('SCARD', index) >= tonumber(ARGV[4]) then
    return 'operators_per_tenant'
  elseif (redis.call('GET', usage) or 0) + ARGV[5] > tonumber(ARGV[6]) then
    return 'tenant_bytes'
  end
  redis.call('HSET', operator, 'digest', ARGV[3], 'progress', 0, unpack(ARGV, 7))
  redis.call('SADD', index, ARGV[2])
  charge()
  return 'created'
end

if status ~= 'queued' and status ~= 'running' then
  return 'over'
end
local token, seconds = ARGV[2], tonumber(ARGV[3])
if holder ~= token then
  if action ~= 'claim' or (lease and tonumber(lease) >= now) then
    return 'held'
  elseif redis.call('HINCRBY', operator, 'attempts', 1) > tonumber(ARGV[4]) then
    redis.call('HSET', operator, 'status', 'failed', 'error', 'training was cut short too many times')
    redis.call('HDEL', operator, 'training')
    charge()
    return 'over'
  end
end
redis.call('HSET', operator, 'status', 'running', 'holder', token, 'lease', now + seconds, unpack(ARGV, 5))
if action == 'finish' then
  redis.call('HDEL', operator, 'training')
  charge()
end
return 'ours'
