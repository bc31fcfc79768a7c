-- Each line runs as a script, a read-only script and a function, in both protocols.
return {KEYS, ARGV, #KEYS}
return
return 1, 2
return {1.9, -1.9, 2^63, -1/0, 0/0, '', true, false, {}, {{}}, nil, 5}
return {type, cjson.null, coroutine.create(function() end)}
return {ok = 'fine\r\nreally'}
return {ok = 1, err = 2, 3}
return {err = 'MINE no\nway'}
return {{err = 'inner'}, {err = ''}, {ok = ''}}
return {{double = 3.25}, {double = 1/0}, {double = 1e17}, {double = '1'}, {big_number = '12\r\n3'}}
return {{map = {a = 1, [2] = {set = {x = true, y = false}}}}, {map = {}}, {set = {}}}
return {{verbatim_string = {format = 'md', string = 'text'}}, {verbatim_string = {format = 'mkdn', string = ''}}, {verbatim_string = {string = 'x'}}}
return setmetatable({}, {__index = function() return 1 end})
redis.setresp(3) return {true, false}
return {redis.status_reply('A b'), redis.error_reply('CODE text'), redis.error_reply('-CODE text\r\n'), redis.error_reply('word'), redis.error_reply(''), redis.error_reply(1), redis.status_reply()}
return redis.call('set', KEYS[1], ARGV[1])
return {redis.call('get', KEYS[1]), redis.call('get', '{k}none') == false, redis.call('mget', KEYS[1], '{k}none'), redis.call('type', KEYS[1]).ok}
return redis.call('incrby', KEYS[1], 5.0) + 0.5
local out = {} for i, n in ipairs{0.1, 1e15, 2^53, 1e17, -0, math.huge, 1700000000000 * 4096 + 1} do redis.call('set', KEYS[1], n) out[i] = redis.call('get', KEYS[1]) end return out
redis.call('set', KEYS[1], 'kept')¶redis.call('lpush', KEYS[1], 1)
return redis.call('get', KEYS[1])
return redis.pcall('incr', KEYS[1])
return {pcall(redis.call, 'incr', KEYS[1])}
error(redis.pcall('incr', KEYS[1]))
redis.call('del', KEYS[2]) redis.call('zadd', KEYS[2], 1.5, 'a') return {redis.call('zscore', KEYS[2], 'a'), redis.call('zrange', KEYS[2], 0, -1, 'withscores')}
redis.setresp(3) return {redis.call('zscore', KEYS[2], 'a'), redis.call('zrange', KEYS[2], 0, -1, 'withscores'), redis.call('get', '{k}none') == nil}
redis.call('hset', '{k}h', 'f', 1) redis.call('sadd', '{k}s', 'm') redis.setresp(3) return {redis.call('hgetall', '{k}h'), redis.call('smembers', '{k}s'), redis.call('hgetall', '{k}h').map.f}
return {redis.pcall('blpop', '{k}none', 0), redis.call('lpop', '{k}none', 2)}
return redis.pcall('xread', 'block', 0, 'streams', '{k}none', '$')
local t = {} for i = 1, 7000 do t[i] = i end redis.call('del', '{k}l') return {redis.call('rpush', '{k}l', unpack(t)), #redis.call('lrange', '{k}l', 0, -1)}
return redis.call()
return redis.call('nothing')
return redis.call('get')
return redis.call('get', {})
return redis.pcall('get', nil)
return redis.call('object', 'nothing')
return redis.call('eval', 'return 1', 0)
return redis.pcall('script', 'flush')
return {redis.sha1hex(''), redis.sha1hex(12), pcall(redis.sha1hex)}
redis.setresp(4)
redis.setresp()
return {redis.set_repl(redis.REPL_ALL), redis.REPL_NONE}
redis.set_repl(8)
return {redis.REPL_AOF, redis.REPL_SLAVE, redis.REPL_REPLICA, redis.LOG_DEBUG, redis.LOG_VERBOSE, redis.LOG_NOTICE, redis.LOG_WARNING, type(redis.REDIS_VERSION), redis.REDIS_VERSION_NUM / 256}
return redis.replicate_commands()
return redis.log(redis.LOG_DEBUG, 'a', 1, {})
redis.log(1)
redis.log('x', 'y')
redis.log(9, 'y')
return {redis.acl_check_cmd('set', 'k', 1), redis.acl_check_cmd('get')}
return redis.acl_check_cmd('nothing')
return redis.register_function
return 1 -- a comment at the end
return redis.call('cluster', 'reset')
return {redis.call('info', 'server'):match('redis_version:(%d+%.%d+)'), redis.call('pubsub', 'channels'), redis.call('pubsub', 'numpat'), redis.call('ping'), #redis.call('time')}
