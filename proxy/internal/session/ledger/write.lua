-- Stores a session's record, unless a connection that was accepted later has stored its own.
-- KEYS: the client identifier's hash, and the username's.
-- ARGV: the ticket, the record, its lifetime in milliseconds, and the marks 'displaced' and 'persisted'.
local client, user = KEYS[1], KEYS[2]
local ticket, record, lifetime = ARGV[1], ARGV[2], ARGV[3]

local function number(key, field)
  return tonumber(redis.call('HGET', key, field) or 0)
end

-- Tickets are passed on as text, as Lua would write a number of their size with an exponent.
local function mark(field, value)
  if tonumber(value) > number(client, field) then
    redis.call('HSET', client, field, value)
  end
end

local latest = redis.call('HGET', client, 'ticket')
if not latest then
  -- The marks may have been lost, so any older record is in doubt.
  mark('displaced', ticket)
  mark('persisted', ticket)
elseif latest ~= redis.call('HGET', client, 'copied') then
  -- A release that knows no usernames wrote last, and may have done anything to anybody's session.
  mark('displaced', latest)
  mark('persisted', latest)
end
mark('displaced', ARGV[4])
mark('persisted', ARGV[5])

if number(user, 'ticket') <= tonumber(ticket) then
  redis.call('HSET', user, 'ticket', ticket, 'record', record)
  redis.call('PEXPIRE', user, lifetime)
end
if tonumber(latest or 0) <= tonumber(ticket) then
  redis.call('HSET', client, 'ticket', ticket, 'copied', ticket, 'record', record)
end
-- The marks must last as long as any username's record.
if redis.call('PTTL', client) < tonumber(lifetime) then
  redis.call('PEXPIRE', client, lifetime)
end
return 0
