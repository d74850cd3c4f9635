-- KEYS: record, lease, pause, invalidated. ARGV: the least and the most ms to keep the marker.
local least, most = tonumber(ARGV[1]), tonumber(ARGV[2])
local record = redis.call('PTTL', KEYS[1])
local keep = math.max(least, record == -1 and most or record, redis.call('PTTL', KEYS[4]))

local time = redis.call('TIME')
local marker = '1:' .. time[1] .. string.rep('0', 6 - #time[2]) .. time[2]
-- The removal comes first, since a full server lets a script finish once it has written.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[4], marker, 'PX', math.min(keep, most))
return 1
