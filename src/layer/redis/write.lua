-- KEYS: record, lease, pause, invalidated.
-- ARGV: the value of the lease to free or '', then nothing, or one of
--   'pause', the pause, how many ms to keep it
--   'record', the record, when its fetch began, the rank that it replaces whatever that claims,
--   and how many ms to keep it, if not forever
-- Returns 0 for a record whose fetch began before an invalidation, and else 1.
--
-- A late copy frees no later lease, since none has the same value. One with a pause, or with the
-- record of a `set`, is past its deadline. One with a fetched record yields to any newer record or
-- invalidation, and its deadline comes before the server can have dropped either of those.

-- A key of the wrong type counts as empty.
local function head(key, length)
  local bytes = redis.pcall('GETRANGE', key, 0, length - 1)
  return type(bytes) == 'string' and bytes or ''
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

-- A pause or an invalidation that is dated in the future is ignored.
local function is_past(micros)
  local time = redis.call('TIME')
  return tonumber(micros) <= time[1] * 1000000 + time[2]
end

local function write_pause(pause, keep)
  local fetched = string.match(head(KEYS[3], 64), '^1:%d+:(%d+):%d+$')
  local is_sound = fetched and is_past(fetched)
  if not is_sound or redis.call('PTTL', KEYS[3]) <= tonumber(keep) then
    redis.call('SET', KEYS[3], pause, 'PX', keep)
  end
  return 1
end

local function write_record(record, fetched, replaces, keep)
  local invalidated = tonumber(string.match(head(KEYS[4], 64), '^1:(%d+)$') or '')
  if invalidated and tonumber(fetched) <= invalidated and is_past(invalidated) then
    return 0
  end
  local stored = head(KEYS[1], 12)
  if stored == replaces or not outranks(stored, record) then
    if keep then
      redis.call('SET', KEYS[1], record, 'PX', keep)
    else
      redis.call('SET', KEYS[1], record)
    end
    redis.call('DEL', KEYS[3])
  end
  return 1
end

if ARGV[1] ~= '' and head(KEYS[2], 64) == ARGV[1] then
  redis.call('DEL', KEYS[2])
end
if ARGV[2] == 'record' then
  return write_record(ARGV[3], ARGV[4], ARGV[5], ARGV[6])
elseif ARGV[2] == 'pause' then
  return write_pause(ARGV[3], ARGV[4])
end
return 1
