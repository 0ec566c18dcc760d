#!lua
-- Raise the epoch, so that no earlier owner can commit. Returns 0 where there is no sketch.
if redis.call('EXISTS', KEYS[1]) == 0 then
  return 0
end
return redis.call('HINCRBY', KEYS[1], 'epoch', 1)
