-- Each line is a script, which must do the same in Redis and in shoal. One that starts
-- with = is a list of expressions to show. A ¶ is a line break.

-- Numbers. Lua 5.1 takes 0 and -0 in one function for one constant, so none has both.
=1e15, 1e14, 123456789012345, 2^53, 2^63, -2^63, 0.1, 1/3, -0, 1e100, 1e-5, math.huge, -math.huge, 100000, 3.0, 1e999, 0x10, 010, 0010, .5, 5., 1E2
=1 .. 2, 1.5 .. '', 2^53 .. '', 1700000000000 .. '', 1700000000000 * 4096 .. ''
='10' + 1, '0x10' * 2, ' 5 ' - 1, '1e1' / 4, -'2', '7' % '4', '2' ^ '3', '010' + 0
local a, b = 5.5, -2 return show(a % b, -a % 2, a % 0.1, 2^60 % 7, 10 ^ 23, 10 ^ -7, 2 ^ 0.5, 7 % -3)
=tonumber('ff', 16), tonumber('0xff', 16), tonumber('101', 2), tonumber('z', 36), tonumber('8', 8), tonumber('-1', 16), tonumber(' 11 ', 2), tonumber(10, 16), tonumber('', 2)
=tonumber(nil), tonumber(false), tonumber({}), tonumber(''), tonumber('1 1'), tonumber('1e'), tonumber('0b1'), tonumber('1_0'), tonumber('1e400'), tonumber('nan'), tonumber('1\0x')
=tonumber()
=tonumber('1', 99)
=math.floor(-1.5), math.ceil(-0.5), math.max(1, '5', 3), math.min(2, 1), math.abs(-3), math.fmod(-7, 3), math.mod(7, 3), math.sqrt(2), math.pow(2, 10), math.huge, math.pi
=math.log10(1000), math.log10(0.001), math.log(10), math.exp(1), math.deg(math.pi), math.rad(90), math.sin(1), math.atan2(1, 2), math.ldexp(1, 4), math.frexp(8)
=show(math.modf(-3.25)), show(math.modf(1/0)), math.floor(2^53), math.floor('2.5')
math.randomseed(42) return show(math.random(), math.random(10), math.random(-5, 5), math.random(1e9))
math.randomseed('-7') return show(math.random(), try(math.random, 0), try(math.random, 2, 1), try(math.random, 1, 2, 3))
=math.floor()
=math.max('x')

-- Strings
=('abc'):sub(2), ('abc'):sub(-2, -2), ('abc'):sub(0), ('abc'):sub(3, 2), ('abc'):sub(-100, 100), ('abc'):sub(1.9, 2.9), string.sub(1234, 2, 3), ('abc'):sub(1, 2^40)
=('aB\200'):upper(), ('aB\200'):lower(), ('abc'):reverse(), ('ab'):rep(3), ('ab'):rep(0), ('ab'):rep(-1), (''):rep(1e6), ('a\0'):len(), #'\0'
=show(('abc'):byte()), show(('abc'):byte(-1)), show(('abc'):byte(1, -1)), show(('abc'):byte(10)), string.char(), string.char(0, 255, 65)
=string.char(256)
=('x'):rep({})
=string.rep()
local t = {rep = string.rep} return t:rep(1)
=('x'):rep(9000):byte(1, -1)
=('%5s|%-5s|%.2s|%c%c|%%|%q'):format('a', 'b', 'xyz', 65, 200, 'a\n\r\0"\\'), ('%s %s'):format(1, 2.5), ('%d'):format('10'), ('%d'):format(3.9), ('%5s'):format('\200\200'), ('%s'):format('a\0b')
=try(string.format, '%d'), try(string.format, '%d', 'x'), try(string.format, '%s', {}), try(string.format, '%s', nil), try(string.format, '%y', 1), try(string.format, '%100d', 1), try(string.format, '%------d', 1)
=show(('a.b'):find('.', 1, true)), show(('abc'):find('', 10)), show(('abc'):find('b', -1)), show(('key:1:x'):match('^(%w+):(%d+)')), ('hello world'):gsub('o', {o = 0}, 1)
=('abc'):gsub('', '-')
=('abc'):gsub('b', function() return {} end)
=('abc'):gsub('b')
='a' < 'b', 'a' < 'B', '' < 'a', 'a' <= 'a', '10' < '9', 'a' == "a", [[a¶b]], [==[]]]==], '\65\066\¶'
=getmetatable('').__index == string, ('x').y, string.gfind('a', 'a')()

-- Tables
=table.getn({1, 2, 3}), table.maxn({[5] = 1, [1.5] = 2}), #{1, nil, 3}, #{1, 2, nil}, #{nil, nil, 3, nil}, #{n = 1}, {1, [1] = 2}, {[1] = 2, 1}, {[2] = 1, [1] = 1}
local t = {} t[50000000] = 1 t[2^40] = 2 t[-0] = 3 t[#''] = t[-0] + 1 return show(t, #t)
=table.concat({1, 'a', 2.5}, ', '), table.concat({}), table.concat({1, 2, 3}, 0, 2), table.concat({1, 2, 3}, '', 3, 2), try(table.concat, {1, {}}), try(table.concat, {1}, '', 1, 2)
=show(unpack({1, 2, 3}, 2)), show(unpack({1, nil, 3})), show(unpack({1}, 0, 2)), show(unpack({})), select('#', unpack({}, 1, 7990)), try(unpack, {}, 1, 8000), try(unpack, {}, -2^31, 2^31 - 1)
local t = {1, 2} table.insert(t, 1, 0) table.insert(t, '4', 9) return show(table.remove(t, 1), table.remove(t), t, table.remove({}), select('#', table.remove({})), try(table.insert, t), try(table.insert, t, 1, 2, 3))
local t = {} for i = 1, 60 do t[i] = {k = i * 7 % 5, i = i} end table.sort(t, function(a, b) return a.k < b.k end) for i, v in ipairs(t) do t[i] = v.i end return t
local t = {'b', 'a', 'C', 'aa'} table.sort(t) return show(t, try(table.sort, {1, 'a'}), try(table.sort, {{}, {}}), try(table.sort, {1, 2, 3, 4, 5}, function() return true end), try(table.sort, {}, 1))
=table.foreach({a = 1}, function(k, v) return k .. v end), table.foreachi({5, 6}, function(i, v) if i == 2 then return v end end), try(table.setn, {}, 1)
local t = {a = 1, b = 2, c = 3, 4, 5} for k in pairs(t) do t[k] = nil end return show(next(t), try(next, t, 'z'))
=try(pairs), try(ipairs, 1), try(next), select(-1, 1, 2), select('2', 1, 2), try(select, 0), try(rawget, {}), try(rawset, {}, nil, 1), rawequal('a', 'a'), rawset({}, 1, 2)
local t = {} t[nil] = 1
local t = {} t[0/0] = 1
return #loadstring('return {' .. ('1,'):rep(30000) .. '...}')(1, 2)
local parts = {} for i = 1, 700 do parts[i] = 'k' .. i .. '=' .. i .. '.5,"s' .. i .. '"' end return show(loadstring('return {' .. table.concat(parts, ',') .. '}')())

-- Metatables
local mt = {} for _, e in ipairs{'add', 'sub', 'mul', 'div', 'mod', 'pow', 'unm', 'concat', 'len'} do mt['__' .. e] = function(a, b) return e .. type(a) .. type(b) end end local t = setmetatable({}, mt) return show(t + 1, 1 - t, t * t, 'a' / t, t % 2, 2 ^ t, -t, t .. 'a', 1 .. 2 .. t, 'a' .. t .. 'b' .. 'c', #t)
local mt = {__eq = function() return 1 end, __lt = function(a, b) return a[1] < b[1] end} local a, b = setmetatable({1}, mt), setmetatable({2}, mt) return show(a == b, a ~= b, a == {}, a < b, a <= b, a > b, a >= b, try(function() return a < 1 end), try(function() return a <= {} end))
local base = {greet = function(self, x) return self.name .. x end} local t = setmetatable({name = 'n'}, {__index = setmetatable({}, {__index = base})}) return show(t:greet('!'), t.none, rawget(t, 'greet'))
local log = {} local t = setmetatable({k = 1}, {__index = function(_, k) return k end, __newindex = log}) t.k, t.j = 2, 3 return show(t.z, t[1], t, log)
local t = setmetatable({}, {__call = function(self, ...) return select('#', ...), ... end, __tostring = function() return 'T' end}) local function f() return t(1, nil) end return show(tostring(t), show(t()), show(pcall(t, 1)), f())
local t = setmetatable({}, {__metatable = 'no'}) return show(getmetatable(t), try(setmetatable, t, {}), getmetatable({}), getmetatable(1), try(setmetatable, {}), try(setmetatable, 1, {}))
local t = {} setmetatable(t, {__index = t}) return t.x
local t = setmetatable({}, {__index = function(t, k) return t[k + 1] end}) return show(pcall(function() return t[1] end))
local o = {n = {}} function o.n:add(x) self.v = (self.v or 0) + x return self end function o.get() return o.n.v end o.n:add(1):add(2) return o.get()

-- Errors
local x return x.y
local x = {} x.y.z = 1
local x = 1 local function f() return x[1] end return f()
local t = {} t.f()
local t = {} t:m()
local t t:m()
local f f()
return (nil)()
return ARGV[1] + 1
local a, b = 1, {} return a * b
local s = 'x' return -s
local a, b = 'a', nil return a .. b .. a
local a = {} return a .. 'x'
return 'x' .. ARGV[1]
local n = 5 return #n
return 1 < '2'
return nil > 1
return {} < {}
for i = 'a', 2 do end
for i = 1, nil do end
for i = 1, 2, {} do end
for k in 5 do end
¶¶error('on the third line')
error()
error(5)
error(true)
error('plain', 0)
local function f() error('blame the caller', 2) end¶f()
local t = setmetatable({}, {__newindex = function() error('blame the writer', 2) end})¶t.x = 1
return _G.missing
error({err = 'MINE made up'})
assert(false)
assert(nil, 'why')
=assert(1, 2, 3), try(assert), try(assert, false, {})
=show(pcall(error)), show(pcall(error, {1})), show(pcall(error, {err = 'x'})), show(pcall(nil)), show(pcall(pcall, error, 'x'))
=show(xpcall(function() error('x') end, function(e) return e .. '!', 2 end)), show(xpcall(function() return 1, 2 end, nil)), xpcall(function() error({err = 'e'}) end, function(e) return e end)
local n = 0 local function inc() n = n + 1 end pcall(error) pcall(function() local x = n + {} end) inc() return n
local function f() return 1 + f() end return show(pcall(f))
local function f(n) if n == 0 then return 0 end return 1 + f(n - 1) end return f(15000)
local function f(n) if n == 0 then return 'done' end return f(n - 1) end return f(100000)

-- Scopes and calls
local a, b = 1, 2 a, b = b, a return show(a, b)
local i, t = 1, {} i, t[i] = i + 1, 5 return show(i, t)
local f = 1 local f = function() return f end return f()
local function f(a, b) b = tostring(a) .. tostring(b) return a, b end return show(f(1, 2))
local function f(...) return arg.n, arg[2] end local function g(...) return arg, ... end return show(show(f(1, 2, nil)), g(1))
=select('#', ...), loadstring('return ...')(1, 2)
=loadstring('return x.y', '=name'), try(loadstring('error("e")')), try(loadstring('error("e")', '@file')), try(loadstring('\nerror("e")'.. (' '):rep(99)))
local parts, i = {'return ', 1, '+2'}, 0 return load(function() i = i + 1 return parts[i] end)()
=(loadstring('return +')), (loadstring(string.dump(function() end))), (loadstring('goto x')), (loadstring('break')), (loadstring('return ...x'))
=type(collectgarbage('count')), collectgarbage(), type(gcinfo()), _VERSION, type(nil), type(type), type(cjson.null), tostring(cjson.null), try(type), try(tostring)

-- Coroutines
local co = coroutine.create(function(a) local b, c = coroutine.yield(a + 1) return b, c, coroutine.status(coroutine.running()) end) return {show(coroutine.resume(co, 1)), coroutine.status(co), show(coroutine.resume(co, 'b')), coroutine.status(co), show(coroutine.resume(co)), type(co), show(coroutine.running())}
local out = {} for v in coroutine.wrap(function() for i = 1, 3 do coroutine.yield(i) end end) do out[v] = v end return out
=show(coroutine.resume(coroutine.create(function() error('x') end))), try(coroutine.wrap(function() error({}) end)), try(coroutine.yield), try(coroutine.create, type), try(coroutine.resume, 1)
coroutine.wrap(function() error('x') end)()
=coroutine.resume(coroutine.create(function() return pcall(coroutine.yield, 1) end))
local outer outer = coroutine.create(function() return coroutine.wrap(function() return coroutine.status(outer), coroutine.resume(outer) end)() end) return show(coroutine.resume(outer))

-- Globals
return missing
missing = 1
function missing() end
redis = nil
KEYS = {}
_G.x = 1
string.x = 1
getmetatable(_G).__index = nil
=try(rawset, _G, 'x', 1), try(setmetatable, _G, {}), try(table.insert, redis, 1), rawget(_G, 'os'), _G._G == _G, _G.KEYS == KEYS, redis.missing
=try(function() return os end), try(function() return io end), try(function() return require end), try(function() return setfenv end), try(function() return debug end), try(function() return _G[{}] end)

-- cjson, cmsgpack and struct
=cjson.encode({name = 'job', data = {1, 2, {}}, opts = {attempts = 3, delay = 0, backoff = {type = 'fixed'}}, ts = 1700000000000, big = 2^53}), cjson.encode(nil), cjson.encode({1, nil, 3})
=try(cjson.encode, {[100] = 1}), try(cjson.encode, {[true] = 1}), try(cjson.encode, type), try(cjson.encode), try(cjson.decode, 1, 2), try(cjson.decode, ''), try(cjson.decode, 'a\0'), cjson.decode(12)
local t = {} t[1] = t return show(try(cjson.encode, t), try(cjson.decode, ('['):rep(1001)), #cmsgpack.pack(t))
local j = cjson.new() return show(show(j.encode_sparse_array(true)), j.encode({[100] = 1}), j.encode_number_precision(3), j.encode(math.pi), j.encode_invalid_numbers('null'), j.encode(1/0), j.encode_invalid_numbers(true), j.encode({1/0, 0/0}), cjson.encode(math.pi))
local j = cjson.new() return show(j.encode_max_depth(1), try(j.encode, {{}}), j.decode_max_depth(1), try(j.decode, '[[]]'), j.decode_invalid_numbers(false), try(j.decode, '0x1'), try(j.decode, 'inf'), j.encode_keep_buffer(), try(j.encode_max_depth, 0), try(j.encode_keep_buffer, 'x'))
local p = cmsgpack.pack(1, 'a', {2}) return {show(cmsgpack.unpack_one(p)), show(cmsgpack.unpack_one(p, 3)), show(cmsgpack.unpack_limit(p, 2)), show(cmsgpack.unpack_limit(p, 0, 1)), try(cmsgpack.unpack_one, p, 9), try(cmsgpack.unpack_limit, p, -1), try(cmsgpack.pack)}
=try(cmsgpack.unpack, '\193'), try(cmsgpack.unpack, '\196\1a'), try(cmsgpack.unpack, '\221\255\255\255\255'), try(cmsgpack.unpack, '\129\192\1'), try(cmsgpack.unpack, ''), cmsgpack.unpack('\147\1\192\3')
local t = {} for i = 1, 70000 do t[i] = i end local p = cmsgpack.pack(t, ('x'):rep(70000)) return show(redis.sha1hex(p), #cmsgpack.unpack(p))
=struct.size('>iHd'), struct.size('!bid'), try(struct.size, 's'), try(struct.size, 'c0'), try(struct.pack, 'q', 1), try(struct.pack, 'i'), try(struct.pack, 'c3', 'a'), try(struct.pack, '!3'), try(struct.pack, 'i99', 1), try(struct.pack, 'c9999999999')
=show(struct.unpack('>Hs', 'xx\0\1ab\0', 3)), try(struct.unpack, 'i', 'a'), try(struct.unpack, 's', 'a'), try(struct.unpack, 'c0', 'a'), try(struct.unpack, 'b', 'a', 0), try(struct.unpack, 'b', 'a', -1), struct.unpack('bc0', '\2abc')
