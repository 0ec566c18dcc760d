#!lua flags=allow-oom
-- A head, and the receipts named in ARGV. It writes nothing, but does not say so: a primary that has been demoted,
-- and may lag, then refuses it.
local found = {redis.call('HGETALL', KEYS[1])}
for at, name in ipairs(ARGV) do
  found[at + 1] = redis.call('HGET', KEYS[2], name)
end
return found
