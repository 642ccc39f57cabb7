-- Renews one replica's leases, atomically and on Redis's clock. docs/cluster.md describes the keys.
-- KEYS: the set of replicas, the settling mark, then a hash for each limit.
-- ARGV: this replica, the lease time and the settling time in ms, and whether the replica has leased before. Then, for each
--   limit, six fields of a shield.Claim: Limit, Demand, Share, InUse, Whole and Standby.
-- Returns the number of replicas and whether the fleet is settling. Then, for each limit, the share that this replica may use,
--   and the share that is due to it, which is larger while other replicas have yet to release theirs.
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local me = ARGV[1]
local lease_time = tonumber(ARGV[2])
local settling_time = ARGV[3]
local has_leased = ARGV[4] == '1'

redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
local added = redis.call('ZADD', KEYS[1], now + lease_time, me) == 1
if added and has_leased then
  -- Redis has forgotten this replica, so it may have forgotten others that still use their shares.
  -- Shares are frozen until those have had time to report again.
  redis.call('SET', KEYS[2], 1, 'PX', settling_time)
end
redis.call('PEXPIRE', KEYS[1], 2 * lease_time)
local settling = redis.call('EXISTS', KEYS[2])
local alive = {}
local replicas = 0
for _, replica in ipairs(redis.call('ZRANGE', KEYS[1], 0, -1)) do
  alive[replica] = true
  replicas = replicas + 1
end

-- Returns this replica's share by max-min fairness: small demands are met in full, and the others split the rest evenly.
-- If every demand is met, the replica also gets the fraction spare_part of what is left.
local function fair_share(claims, limit, demand, whole, spare_part)
  table.sort(claims, function(a, b) return a.demand < b.demand end)
  local left = limit
  local met = 0
  while met < #claims and claims[met + 1].demand * (#claims - met) <= left do
    met = met + 1
    left = left - claims[met].demand
  end
  if met == #claims then
    return demand + left * spare_part
  end
  local unmet = #claims - met
  local level = left / unmet
  if demand <= level or not whole then
    return math.min(demand, level)
  end
  -- Whole units do not divide evenly. The replicas take turns at the remainder, one second each, in the order of their names.
  -- So every replica gets some, even of a limit that is smaller than the number of replicas.
  local remainder = left % unmet
  local rank = 0
  for i = met + 1, #claims do
    if claims[i].replica < me then rank = rank + 1 end
  end
  local second = math.floor(now / 1000)
  local my_turn = (rank + second * remainder) % unmet < remainder
  return math.floor(level) + (my_turn and 1 or 0)
end

local answer = {tostring(replicas), tostring(settling)}
for k = 3, #KEYS do
  local at = 4 + (k - 3) * 6
  local limit = tonumber(ARGV[at + 1])
  local demand = tonumber(ARGV[at + 2])
  local old_share = tonumber(ARGV[at + 3])
  local in_use = tonumber(ARGV[at + 4])
  local whole = ARGV[at + 5] == '1'
  local needs_standby = ARGV[at + 6] ~= '0'

  local spare_part = 1 / replicas
  local too_few_units = whole and limit <= replicas
  if not needs_standby then
    -- This is a connection cap. Most of what is spare stays unleased, so that a replica which gets a burst of
    -- connections can lease it at once.
    spare_part = (demand > 0) and (spare_part / 4) or 0
  elseif not too_few_units then
    -- Idle replicas together keep a twentieth of a rate or a window, so that a first message does not wait for a lease.
    local standby = limit / 20 / replicas
    if whole then standby = math.ceil(standby) end
    demand = math.max(demand, standby)
  end

  -- Collect the other replicas' demands and what they leave free, and drop the leases that have ended.
  local claims = {{replica = me, demand = demand}}
  local free = limit
  local fields = redis.call('HGETALL', KEYS[k])
  for i = 1, #fields, 2 do
    local replica = fields[i]
    local leased, wanted, ends = string.match(fields[i + 1], '^(%S+) (%S+) (%S+)')
    if not alive[replica] or (tonumber(ends) or 0) <= now then
      redis.call('HDEL', KEYS[k], replica)
    elseif replica ~= me then
      table.insert(claims, {replica = replica, demand = tonumber(wanted)})
      free = free - leased
    end
  end

  local due = fair_share(claims, limit, demand, whole, spare_part)
  if whole then due = math.floor(due) end
  local share = math.max(math.min(due, free), 0)
  if settling == 1 then share = old_share end
  -- What a replica gives up stays leased until a later call shows that it has stopped using it.
  local reserved = math.max(share, old_share, in_use)
  redis.call('HSET', KEYS[k], me, string.format('%.17g %.17g %.0f', reserved, demand, now + lease_time))
  redis.call('PEXPIRE', KEYS[k], 2 * lease_time)
  table.insert(answer, string.format('%.17g', share))
  table.insert(answer, string.format('%.17g', due))
end
return answer
