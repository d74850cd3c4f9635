-- KEYS: record, lease. ARGV: the size limit, then the lease's value and length in ms, if wanted.
-- Returns the time (seconds, microseconds), the record or '', and whether the lease was taken.
local leased = 0
if ARGV[2] then
  -- A sound lease ends in its own length, and has no more than that left. Others are replaced.
  local holder = redis.pcall('GET', KEYS[2])
  local length = type(holder) == 'string' and tonumber(string.match(holder, '^%x+:(%d+)$') or '')
  local left = redis.call('PTTL', KEYS[2])
  if not length or left < 0 or left > length then
    redis.call('SET', KEYS[2], ARGV[2], 'PX', ARGV[3])
    leased = 1
  end
end

local record = ''
local size = redis.pcall('STRLEN', KEYS[1])
if type(size) == 'number' and size > 0 then
  -- Of one that is too large, only enough to name it when it is replaced.
  record = redis.call('GETRANGE', KEYS[1], 0, size > tonumber(ARGV[1]) and 11 or -1)
end

local time = redis.call('TIME')
return {time[1], time[2], record, leased}
