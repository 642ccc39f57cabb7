-- Renews one replica's leases, atomically and on Redis's clock. docs/cluster.md describes the keys.
-- KEYS: the replicas, the settling mark, then the limits.
-- ARGV: the replica, the lease time and the settling time in ms, whether it has leased before, then six for each limit.
-- Returns the number of replicas, whether the fleet is settling, then for each limit its share and the share that is due.
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local me, lease_time = ARGV[1], tonumber(ARGV[2])

redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if redis.call('ZADD', KEYS[1], now + lease_time, me) == 1 and ARGV[4] == '1' then
  -- Redis has lost this replica, and so perhaps others that still use their shares. None may grow until they are back.
  redis.call('SET', KEYS[2], 1, 'PX', ARGV[3])
end
redis.call('PEXPIRE', KEYS[1], 2 * lease_time)
local settling = redis.call('EXISTS', KEYS[2])
local alive, replicas = {}, 0
for _, replica in ipairs(redis.call('ZRANGE', KEYS[1], 0, -1)) do
  alive[replica], replicas = true, replicas + 1
end

-- Max-min fairness: small demands are met, and the others split the rest. Of what nobody wants, the replica gets a part.
local function fair_share(claims, limit, demand, whole, part)
  table.sort(claims, function(a, b) return a.demand < b.demand end)
  local left, met = limit, 0
  while met < #claims and claims[met + 1].demand * (#claims - met) <= left do
    left, met = left - claims[met + 1].demand, met + 1
  end
  if met == #claims then
    return demand + left * part
  end
  local unmet = #claims - met
  local level = left / unmet
  if demand <= level or not whole then
    return math.min(demand, level)
  end
  -- Units that cannot be split go round by the second, so that a limit below the number of replicas starves nobody.
  local rank, odd = 0, left % unmet
  for i = met + 1, #claims do
    if claims[i].replica < me then rank = rank + 1 end
  end
  return math.floor(level) + ((rank + math.floor(now / 1000) * odd) % unmet < odd and 1 or 0)
end

local answer = {tostring(replicas), tostring(settling)}
for k = 3, #KEYS do
  local at = 4 + (k - 3) * 6
  local limit, demand, had, in_use = tonumber(ARGV[at + 1]), tonumber(ARGV[at + 2]), tonumber(ARGV[at + 3]), tonumber(ARGV[at + 4])
  local whole = ARGV[at + 5] == '1'
  local part = 1 / replicas
  if ARGV[at + 6] == '0' then
    -- Most spare seats stay unleased, so that whichever replica a crowd comes to can have them at once.
    part = demand > 0 and part / 4 or 0
  elseif not (whole and limit <= replicas) then
    local standby = limit / 20 / replicas
    demand = math.max(demand, whole and math.ceil(standby) or standby)
  end

  local claims, free = {{replica = me, demand = demand}}, limit
  local fields = redis.call('HGETALL', KEYS[k])
  for i = 1, #fields, 2 do
    local replica = fields[i]
    local leased, wanted, ends = string.match(fields[i + 1], '^(%S+) (%S+) (%S+)')
    if not alive[replica] or (tonumber(ends) or 0) <= now then
      redis.call('HDEL', KEYS[k], replica)
    elseif replica ~= me then
      claims[#claims + 1], free = {replica = replica, demand = tonumber(wanted)}, free - leased
    end
  end

  local due = fair_share(claims, limit, demand, whole, part)
  if whole then due = math.floor(due) end
  local share = math.max(math.min(due, free), 0)
  if settling == 1 then share = had end
  -- What a replica gives up stays leased until it says that it has stopped using it.
  redis.call('HSET', KEYS[k], me, string.format('%.17g %.17g %.0f', math.max(share, had, in_use), demand, now + lease_time))
  redis.call('PEXPIRE', KEYS[k], 2 * lease_time)
  table.insert(answer, string.format('%.17g', share))
  table.insert(answer, string.format('%.17g', due))
end
return answer
