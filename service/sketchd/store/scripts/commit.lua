#!lua
-- One commit. A script that fails keeps its earlier writes, so every check comes before the first write; the
-- line above makes a full Redis refuse the script whole. Versions and epochs stay strings: Lua would round them.
-- It returns the outcome, and the tenant's usage.
local head, snapshot, log, receipts, receipt_times, staging, staged, usage, receipt_bytes = unpack(KEYS)
local uid, epoch, base_version, base_token, token, sketch, inline = unpack(ARGV, 1, 7)
local chunks, kept, kept_seconds = tonumber(ARGV[8]), tonumber(ARGV[9]), tonumber(ARGV[10])
local first_field = 13
local first_entry = first_field + tonumber(ARGV[11])
local first_receipt = first_entry + tonumber(ARGV[12])
-- Each receipt past the first few counts so much toward the tenant's quota: about what Redis takes for it.
local free_receipts, receipt_size = 256, 400

local function outcome(word)
  return {word, redis.call('GET', usage) or '0'}
end

-- A client may send a command twice. Each epoch's last token is kept, so that the second run is told the truth
-- even if another owner has come in between.
local owner = 'owner:' .. epoch
if redis.call('HGET', receipts, owner) == token then
  return outcome('committed')
end
local current = redis.call('HMGET', head, 'uid', 'epoch', 'version', 'token', 'charged')
if current[1] ~= uid or current[2] ~= epoch or current[3] ~= base_version or (current[4] or '') ~= base_token then
  redis.call('UNLINK', staged)
  redis.call('SREM', staging, staged)
  return outcome('fenced')
end
if chunks > 0 and redis.call('HLEN', staged) ~= chunks then
  return outcome('unstaged')
end
local log_entries = redis.call('LLEN', log)
local surplus = redis.call('ZCARD', receipt_times) - kept

if chunks > 0 or #inline > 0 then
  redis.call('UNLINK', snapshot, log)
  log_entries = 0
  if chunks > 0 then
    redis.call('RENAME', staged, snapshot)
    redis.call('PERSIST', snapshot)
    redis.call('SREM', staging, staged)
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

local charged = math.max(redis.call('ZCARD', receipt_times) - free_receipts, 0) * receipt_size
local more = charged - (current[5] or 0)
if more ~= 0 then
  redis.call('HSET', head, 'charged', charged)
  redis.call('HINCRBY', receipt_bytes, sketch, more)
  redis.call('INCRBY', usage, more)
end
return outcome('committed')
