-- KEYS: record, lease, pause, invalidated.
-- ARGV: the size limit, the known rank, 1 to read the pause, and if a lease is wanted, its value,
-- its length in ms, and 1 to take it over from any holder.
-- Returns the time (seconds, microseconds), the record, the invalidation and the pause ('' for
-- none), whether the lease was granted, and else its holder's length and ms left (0 for none).
--
-- A late copy that wants no lease writes nothing. One that wants a lease is past its deadline.

-- A key of the wrong type counts as empty.
local function head(key, length)
  local bytes = redis.pcall('GETRANGE', key, 0, length - 1)
  return type(bytes) == 'string' and bytes or ''
end

-- Of a record that is known or too large, only the rank is sent.
local record = head(KEYS[1], 12)
local is_unknown = record ~= '' and record ~= ARGV[2]
if is_unknown and redis.call('STRLEN', KEYS[1]) <= tonumber(ARGV[1]) then
  record = redis.call('GET', KEYS[1])
end

-- A pause with no expiry is damaged.
local pause = ARGV[3] == '1' and head(KEYS[3], 64) or ''
if pause ~= '' and redis.call('PTTL', KEYS[3]) < 0 then
  pause = ''
end

local granted, length, left = 0, 0, 0
if ARGV[4] then
  local holder = head(KEYS[2], 64)
  local is_ours = holder == ARGV[4] or ARGV[6] == '1'
  length = not is_ours and tonumber(string.match(holder, '^%x+:(%d+)$') or '') or 0
  left = length > 0 and redis.call('PTTL', KEYS[2]) or -1
  -- A sound lease has no more than its own length left. Any other is replaced.
  if left < 0 or left > length then
    length, left = 0, 0
    if is_ours or not is_unknown then
      redis.call('SET', KEYS[2], ARGV[4], 'PX', ARGV[5])
      granted = 1
    end
  end
end

local time = redis.call('TIME')
return {time[1], time[2], record, head(KEYS[4], 64), pause, granted, math.min(length, 2 ^ 53), left}
