#!lua
-- Every change to a learned operator. A trainer holds a lease; one that lapses puts the job up for claiming again.
local operator, index = KEYS[1], KEYS[2]
local action, now = ARGV[1], tonumber(redis.call('TIME')[1])
local status, digest, holder, lease = unpack(redis.call('HMGET', operator, 'status', 'digest', 'holder', 'lease'))

if action == 'create' then
  if status then
    return digest == ARGV[3] and 'same' or 'taken'
  elseif redis.call('SCARD', index) >= tonumber(ARGV[4]) then
    return 'quota'
  end
  redis.call('HSET', operator, 'digest', ARGV[3], 'progress', 0, unpack(ARGV, 5))
  redis.call('SADD', index, ARGV[2])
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
    return 'over'
  end
end
redis.call('HSET', operator, 'status', 'running', 'holder', token, 'lease', now + seconds, unpack(ARGV, 5))
if action == 'finish' then
  redis.call('HDEL', operator, 'training')
end
return 'ours'
