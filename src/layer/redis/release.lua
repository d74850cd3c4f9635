-- KEYS: record, lease. ARGV: the lease's value, then for a write: the record, the rank that it
-- replaces whatever that claims, and how many ms to keep it, if not forever.
if redis.pcall('GET', KEYS[2]) == ARGV[1] then
  redis.call('DEL', KEYS[2])
end
if not ARGV[2] then
  return 0
end

-- Byte by byte, because Lua compares strings by the server's locale.
local function outranks(stored, new)
  if string.sub(stored, 1, 4) ~= string.sub(new, 1, 4) then
    return false
  end
  for at = 5, 12 do
    local ours, theirs = string.byte(new, at), string.byte(stored, at) or -1
    if ours ~= theirs then
      return theirs > ours
    end
  end
  return true
end

local stored = redis.pcall('GETRANGE', KEYS[1], 0, 11)
if type(stored) == 'string' and stored ~= ARGV[3] and outranks(stored, ARGV[2]) then
  return 0
end
if ARGV[4] then
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[4])
else
  redis.call('SET', KEYS[1], ARGV[2])
end
return 1
