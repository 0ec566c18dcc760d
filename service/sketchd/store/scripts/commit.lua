#!lua
-- One commit. A script that fails keeps its earlier writes, so every check comes before the first write; the
-- line above makes a full Redis refuse the script whole. Versions and epochs stay strings: Lua would round them.
local head, snapshot, staged, log, receipts, receipt_times = unpack(KEYS)
local uid, epoch, base_version, token, inline = unpack(ARGV, 1, 5)
local chunks, kept, kept_seconds = tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])
local first_field = 11
local first_entry = first_field + tonumber(ARGV[9])
local first_receipt = first_entry + tonumber(ARGV[10])

-- A client may send a command twice. Each epoch's last token is kept, so that the second run is told the truth
-- even if another owner has come in between.
local owner = 'owner:' .. epoch
if redis.call('HGET', receipts, owner) == token then
  return 'committed'
end
local current = redis.call('HMGET', head, 'uid', 'epoch', 'version')
if current[1] ~= uid or current[2] ~= epoch or current[3] ~= base_version then
  redis.call('UNLINK', staged)
  return 'fenced'
end
if chunks > 0 and redis.call('HLEN', staged) ~= chunks then
  return 'unstaged'
end
local log_entries = redis.call('LLEN', log)
local surplus = redis.call('ZCARD', receipt_times) - kept

if chunks > 0 or #inline > 0 then
  redis.call('UNLINK', snapshot, log)
  log_entries = 0
  if chunks > 0 then
    redis.call('RENAME', staged, snapshot)
    redis.call('PERSIST', snapshot)
  else
    redis.call('HSET', snapshot, '0', inline)
  end
end
-- unpack fails at 8,000 values.
for at = first_entry, first_receipt - 1, 1000 do
  log_entries = redis.call('RPUSH', log, unpack(ARGV, at, math.min(at + 999, first_receipt - 1)))
end
redis.call('HSET', head, 'log_entries', log_entries, unpack(ARGV, first_field, first_entry - 1))

local now = redis.call('TIME')[1]
local function keep(name, receipt)
  redis.call('HSET', receipts, name, receipt)
  redis.call('ZADD', receipt_times, now, name)
end
keep(owner, token)
for at = first_receipt, #ARGV, 2 do
  keep(ARGV[at], ARGV[at + 1])
end

-- A receipt goes only when it is both old and not among the newest.
if surplus > 0 then
  local old = redis.call('ZRANGEBYSCORE', receipt_times, 0, now - kept_seconds, 'LIMIT', 0, math.min(surplus, 4000))
  if #old > 0 then
    redis.call('HDEL', receipts, unpack(old))
    redis.call('ZREM', receipt_times, unpack(old))
  end
end
return 'committed'
