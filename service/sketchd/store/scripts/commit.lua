#!lua
-- One commit. A script that fails keeps its earlier writes, so every check comes before the first write; the
-- line above makes a full Redis refuse the script whole. Versions and epochs stay strings: Lua would round them.
-- It returns the outcome, and the tenant's usage.
local head, snapshot, log, former_log, receipts, receipt_times, staging, staged, usage, extra_bytes = unpack(KEYS, 1, 10)
local new_receipts, new_times = KEYS[11], KEYS[12]
local uid, epoch, base_version, base_token, token, sketch, inline = unpack(ARGV, 1, 7)
local chunks, kept, kept_seconds = tonumber(ARGV[8]), tonumber(ARGV[9]), tonumber(ARGV[10])
-- Each of `restored` and `most_usage` is negative where it does not apply.
local restored, name_bytes, most_usage = tonumber(ARGV[13]), tonumber(ARGV[15]), tonumber(ARGV[16])
local first_field = 17
local first_entry = first_field + tonumber(ARGV[11])
local first_receipt = first_entry + tonumber(ARGV[12])
-- What receipts count toward the tenant's quota, as in receipts.py.
local free_receipts, receipt_size, covered_text = 256, 400, 300
-- A reader that has been idle for longer can afford to load the snapshot.
local former_log_seconds = 60

local function outcome(word)
  return {word, redis.call('GET', usage) or '0'}
end

local function refusal(word)
  redis.call('UNLINK', staged, new_receipts, new_times)
  redis.call('SREM', staging, staged, new_receipts, new_times)
  return outcome(word)
end

-- A client may send a command twice. Each epoch's last token is kept, so that the second run is told the truth
-- even if another owner has come in between.
local owner = 'owner:' .. epoch
if redis.call('HGET', receipts, owner) == token then
  return outcome('committed')
end
local current = redis.call('HMGET', head, 'uid', 'epoch', 'version', 'token', 'charged', 'long_bytes')
if current[1] ~= uid or current[2] ~= epoch or current[3] ~= base_version or (current[4] or '') ~= base_token then
  return refusal('fenced')
end
if most_usage >= 0 and tonumber(redis.call('GET', usage) or 0) > most_usage then
  return refusal('no room')
end
if chunks > 0 and redis.call('HLEN', staged) ~= chunks then
  return refusal('unstaged')
end
if restored >= 0 and (redis.call('HLEN', new_receipts) ~= restored or redis.call('ZCARD', new_times) ~= restored) then
  return refusal('unstaged')
end

local long_bytes = tonumber(current[6] or 0)
if restored >= 0 then
  redis.call('UNLINK', receipts, receipt_times)
  if restored > 0 then
    for from, to in pairs({[new_receipts] = receipts, [new_times] = receipt_times}) do
      redis.call('RENAME', from, to)
      redis.call('PERSIST', to)
      redis.call('SREM', staging, from)
    end
  end
  redis.call('HSET', head, 'restored', token)
  long_bytes = tonumber(ARGV[14])
end
local log_entries = redis.call('LLEN', log)
local surplus = redis.call('ZCARD', receipt_times) - kept

-- unpack fails at 8,000 values.
for at = first_entry, first_receipt - 1, 1000 do
  log_entries = redis.call('RPUSH', log, unpack(ARGV, at, math.min(at + 999, first_receipt - 1)))
end
if chunks > 0 or #inline > 0 then
  redis.call('UNLINK', snapshot, former_log)
  -- With this commit's entries, the log leads up to the new snapshot, and readers can still catch up from it.
  if first_receipt > first_entry then
    redis.call('RENAME', log, former_log)
    redis.call('EXPIRE', former_log, former_log_seconds)
  end
  redis.call('UNLINK', log)
  log_entries = 0
  if chunks > 0 then
    redis.call('RENAME', staged, snapshot)
    redis.call('PERSIST', snapshot)
    redis.call('SREM', staging, staged)
  else
    redis.call('HSET', snapshot, '0', inline)
  end
end
redis.call('HSET', head, 'log_entries', log_entries, unpack(ARGV, first_field, first_entry - 1))

local now = redis.call('TIME')[1]
local function long_part(name, size)
  return size > 0 and math.max(2 * #name + size - covered_text, 0) or 0
end
local function uncount(name)
  -- Earlier releases stored receipts without counting them here.
  if long_bytes > 0 then
    long_bytes = math.max(long_bytes - long_part(name, redis.call('HSTRLEN', receipts, name)), 0)
  end
end
local function keep(name, receipt)
  uncount(name)
  long_bytes = long_bytes + long_part(name, #receipt)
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
  for _, name in ipairs(old) do
    uncount(name)
  end
  if #old > 0 then
    redis.call('HDEL', receipts, unpack(old))
    redis.call('ZREM', receipt_times, unpack(old))
  end
end

local charged = math.max(redis.call('ZCARD', receipt_times) - free_receipts, 0) * receipt_size + long_bytes + name_bytes
local more = charged - (current[5] or 0)
if more ~= 0 or long_bytes ~= tonumber(current[6] or 0) then
  redis.call('HSET', head, 'charged', charged, 'long_bytes', long_bytes)
  redis.call('HINCRBY', extra_bytes, sketch, more)
  redis.call('INCRBY', usage, more)
end
return outcome('committed')
