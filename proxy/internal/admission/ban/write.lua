-- Changes fields of the bans' hash, each only if it still has the value that the caller read.
--
-- KEYS[1]  the hash
-- ARGV[1]  a new value for its field "revision", by which the replicas see that something has changed
-- ARGV[2]  for how many milliseconds the hash is needed at least
-- and then, for each field, its name, the value that was read and the new one. An empty value stands for no field.
for i = 3, #ARGV, 3 do
  local field, read, new = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  if (redis.call('HGET', KEYS[1], field) or '') == read then
    if new == '' then
      redis.call('HDEL', KEYS[1], field)
    else
      redis.call('HSET', KEYS[1], field, new)
    end
  end
end
redis.call('HSET', KEYS[1], 'revision', ARGV[1])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then
  redis.call('PEXPIRE', KEYS[1], ARGV[2])
end
return 1
