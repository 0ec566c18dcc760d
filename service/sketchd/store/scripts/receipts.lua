#!lua flags=no-writes
-- The time, a head, and the names and content of a range of its receipts, all at one moment. ARGV is for ZRANGE.
local head, receipts, receipt_times = unpack(KEYS)
local names = redis.call('ZRANGE', receipt_times, unpack(ARGV))
local found = {}
for at, name in ipairs(names) do
  found[at] = redis.call('HGET', receipts, name)
end
return {redis.call('TIME')[1], redis.call('HGETALL', head), names, found}
