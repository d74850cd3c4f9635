-- KEYS: record, lease, pause, invalidated.
-- ARGV: the least and the most ms to keep the marker, or '' twice to keep it for good. To discard
-- one record only, then its rank and the marker's time.
-- Returns the marker's time in microseconds.
--
-- A late copy of a discard is dated as the first was, so it spares every newer record and marker.
-- Any other late copy is past its deadline.
local least, most, rank = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]

-- A key of the wrong type counts as empty.
local function head(key, length)
  local bytes = redis.pcall('GETRANGE', key, 0, length - 1)
  return type(bytes) == 'string' and bytes or ''
end

local function left(key)
  local millis = redis.call('PTTL', key)
  return millis == -1 and most or millis
end

local keep = most and math.min(most, math.max(least, left(KEYS[1]), left(KEYS[4])))
local time = redis.call('TIME')
local now = time[1] .. string.rep('0', 6 - #time[2]) .. time[2]
local micros = ARGV[4] or now
if not rank or head(KEYS[1], 12) == rank then
  redis.call('DEL', KEYS[1])
end

local marked = rank and tonumber(string.match(head(KEYS[4], 64), '^1:(%d+)$') or '')
if marked and tonumber(micros) <= marked and marked <= tonumber(now) then
  return micros
end
-- A removal comes first, since a full server lets a script finish once it has written.
redis.call('DEL', KEYS[4])
if keep then
  redis.call('SET', KEYS[4], '1:' .. micros, 'PX', keep)
else
  redis.call('SET', KEYS[4], '1:' .. micros)
end
return micros
