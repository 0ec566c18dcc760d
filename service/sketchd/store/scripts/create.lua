#!lua
-- Store a new sketch unless the name is taken, and return the head of the sketch that has the name.
local head, snapshot, staged, index = unpack(KEYS)
local name, inline, chunks = ARGV[1], ARGV[2], tonumber(ARGV[3])

if redis.call('EXISTS', head) == 0 then
  if chunks == 0 then
    redis.call('HSET', snapshot, '0', inline)
  elseif redis.call('HLEN', staged) == chunks then
    redis.call('RENAME', staged, snapshot)
    redis.call('PERSIST', snapshot)
  else
    return 'unstaged'
  end
  redis.call('HSET', head, unpack(ARGV, 4))
  redis.call('HSET', index, name, 0)
end
redis.call('UNLINK', staged)
return redis.call('HGETALL', head)
