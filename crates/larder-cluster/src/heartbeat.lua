-- A member's one call to Redis: announce itself, add to the log of purges, and read both.
local members, expiries, state, log = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local address, announcement, lifetime = ARGV[1], ARGV[2], tonumber(ARGV[3])
local known_epoch, known_position, new_epoch = ARGV[4], tonumber(ARGV[5]), ARGV[6]
local LONGEST_LOG = 4096

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
-- A full Redis refuses a script whose first write adds data. This one adds little, and must run.
redis.call('HDEL', members, '')
if announcement ~= '' then
  redis.call('HSET', members, address, announcement)
  redis.call('ZADD', expiries, now + lifetime, address)
elseif address ~= '' then
  redis.call('ZADD', expiries, 0, address)
end
for _, gone in ipairs(redis.call('ZRANGEBYSCORE', expiries, 0, now)) do
  redis.call('HDEL', members, gone)
  redis.call('ZREM', expiries, gone)
end

-- An emptied Redis starts a new epoch, in which positions in the old log mean nothing. So does one
-- that has gone back in time, to a snapshot or to a replica that was behind.
local before = redis.call('HMGET', state, 'epoch', 'position')
if not before[1] or (before[1] == known_epoch and tonumber(before[2]) < known_position) then
  redis.call('HSET', state, 'epoch', new_epoch, 'position', 0)
  redis.call('DEL', log)
end
for index = 7, #ARGV do
  redis.call('RPUSH', log, ARGV[index])
  redis.call('LTRIM', log, -LONGEST_LOG, -1)
  redis.call('HINCRBY', state, 'position', 1)
end
local epoch = redis.call('HGET', state, 'epoch')
local position = tonumber(redis.call('HGET', state, 'position'))
local unread = position - (epoch == known_epoch and known_position or 0)
local entries = {}
if known_epoch ~= '' and unread > 0 then
  entries = redis.call('LRANGE', log, -unread, -1)
end
return { epoch, position, entries, redis.call('HVALS', members) }
