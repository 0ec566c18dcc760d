#!lua
-- Put a staged snapshot in the place of the old one and of the log's start. The last `newer` entries came after it.
-- A log that is no longer than that means that this, or a later snapshot, is there already.
-- It returns 1 if the sketch has gone, changed or got a later snapshot: the chunks may then hold what was erased meanwhile.
local head, snapshot, log, staged, staging = unpack(KEYS)
local uid, token, newer, chunks = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])

local current = redis.call('HMGET', head, 'uid', 'token')
local covered = redis.call('LLEN', log) - newer
if current[1] == uid and current[2] == token and covered > 0 and redis.call('HLEN', staged) == chunks then
  redis.call('UNLINK', snapshot)
  redis.call('RENAME', staged, snapshot)
  redis.call('PERSIST', snapshot)
  redis.call('LTRIM', log, covered, -1)
  redis.call('HSET', head, 'log_entries', newer)
end
redis.call('UNLINK', staged)
redis.call('SREM', staging, staged)
return (current[1] == uid and current[2] == token and covered > 0) and 0 or 1
