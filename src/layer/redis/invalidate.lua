-- KEYS: record, lease, pause, invalidated.
-- ARGV: the least and the most ms to keep the marker, or nothing to keep it for good.
-- Returns the time in microseconds.
--
-- A late copy is past its deadline.
local least, most = tonumber(ARGV[1] or ''), tonumber(ARGV[2] or '')

local function left(key)
  local millis = redis.call('PTTL', key)
  return millis == -1 and most or millis
end

local keep = most and math.min(most, math.max(least, left(KEYS[1]), left(KEYS[4])))
local time = redis.call('TIME')
local micros = time[1] .. string.rep('0', 6 - #time[2]) .. time[2]
-- The removal comes first, since a full server lets a script finish once it has written.
redis.call('DEL', KEYS[1])
if keep then
  redis.call('SET', KEYS[4], '1:' .. micros, 'PX', keep)
else
  redis.call('SET', KEYS[4], '1:' .. micros)
end
return micros
