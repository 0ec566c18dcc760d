#!lua
-- Adds a point to a sketch's history. A full list loses every second point of its older half, so the far past grows coarse.
local head, history, baselines = unpack(KEYS)
local uid, point, new_baselines, most = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])

if redis.call('HGET', head, 'uid') ~= uid or redis.call('LINDEX', history, -1) == point then
  return 0
end
if redis.call('RPUSH', history, point) > most then
  local older = redis.call('LPOP', history, math.floor(most / 2))
  for at = #older, 1, -2 do
    redis.call('LPUSH', history, older[at])
  end
end
if #new_baselines > 0 then
  redis.call('SET', baselines, new_baselines)
end
return 1
