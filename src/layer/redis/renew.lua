-- KEYS: record, lease, pause, invalidated. ARGV: the lease's value and length in ms.
-- Returns whether the lease was still this one.
--
-- A late copy needs no deadline. It cannot bring back a lease that was freed or has run out, and no
-- later lease has the same value.
if redis.pcall('GET', KEYS[2]) ~= ARGV[1] then
  return 0
end
-- The removal comes first, since a full server lets a script finish once it has written.
redis.call('DEL', KEYS[2])
redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])
return 1
