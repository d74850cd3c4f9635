-- This comes before each script whose late copies could do harm.
-- The last ARGV is a time in microseconds, or '' for none. From that time on the script does
-- nothing, and returns the server's time as a status. The rest of the script never sees this ARGV.
local deadline = tonumber(table.remove(ARGV))
if deadline then
  local time = redis.call('TIME')
  if time[1] * 1000000 + time[2] >= deadline then
    return {ok = time[1] .. string.rep('0', 6 - #time[2]) .. time[2]}
  end
end

