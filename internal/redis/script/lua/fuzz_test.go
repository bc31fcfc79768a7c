package lua_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

// parsers gives its arguments to each parser, which may refuse them. What it checks outside
// pcall must hold for any input.
const parsers = `local a, b = ...
local function same(x, y, depth)
	if type(x) ~= 'table' or type(y) ~= 'table' then return x == y or x ~= x or depth > 15 end
	for k, v in pairs(x) do
		if type(k) ~= 'table' and not same(v, y[k], depth + 1) then return false end
	end
	return true
end

assert(cjson.decode(cjson.encode(a)) == a, 'a string changed in JSON')
local ok, v = pcall(cjson.decode, a)
if ok then pcall(cjson.encode, v) end

ok, v = pcall(cmsgpack.unpack, a)
if ok then
	local again, w = pcall(cmsgpack.unpack, cmsgpack.pack(v))
	assert(not again or same(v, w, 0), 'a value changed in MessagePack')
end
pcall(cmsgpack.unpack_limit, a, 2, #b)

local packed, data = pcall(struct.pack, a, 1, 2, b, b)
local sized, size = pcall(struct.size, a)
assert(not (packed and sized) or #data == size, 'a struct is not of its size')
pcall(struct.unpack, a, b)

local found, first, last = pcall(string.find, b, a)
assert(not (found and first) or first >= 1 and last <= #b, 'a match is outside its subject')
ok, v = pcall(string.gsub, b, a, '%0')
assert(not ok or v == b, 'a match was not put back')
pcall(string.gsub, b, '(.)', a)
pcall(function() for _ in b:gmatch(a) do end end)

pcall(string.format, a, b, #b, -0.5)
tonumber(a)
pcall(loadstring(a), b)`

// FuzzParsers covers cjson, cmsgpack, struct, patterns, formats, numbers and Lua itself.
func FuzzParsers(f *testing.F) {
	for _, seed := range []string{
		`{"a": [1.5e3, null, true, "\ud83d\ude00\n"], "b": {}}`, "\x82\xa1a\x93\x01\xcb\x3f\xf8\x00\x00\x00\x00\x00\x00\xc0\xd1\xff\x00\xdc\x00\x01\xc3",
		">!4bi3c2", "Bc0s<d", "^(%a+)[^%d-]-()%b()%f[%w]%1?$", "%-8.3s %#x %q", "0x1.8p1",
		"local s = ... local t = {#s, k = s .. 1} for i, v in ipairs(t) do t[i] = function() return v % 2 end end return coroutine.wrap(t[1])()",
		"local t = setmetatable({}, {__index = function(t, k) return k end}) repeat local a, b = t.x, -t[1] until a or b table.sort({3, 1, 2})",
	} {
		f.Add(seed, "\x02ab (c)ab\x0012345678")
	}
	runtime, err := lua.NewRuntime()
	require.NoError(f, err)
	globals, m := runtime.NewGlobals(nil, true), runtime.NewMachine()
	var chunk *lua.Chunk
	require.NoError(f, m.Run(f.Context(), time.Now().Add(time.Minute), 64<<20, func() { chunk, err = m.Compile(parsers, "@parsers") }))
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, a, b string) {
		err := m.Run(t.Context(), time.Now().Add(200*time.Millisecond), 8<<20, func() {
			m.Use(globals)
			m.Call(m.Load(chunk), lua.String(a), lua.String(b))
		})
		if !m.Recycle() {
			m = runtime.NewMachine()
		}
		if !errors.Is(err, lua.ErrTime) && !errors.Is(err, lua.ErrMemory) {
			require.NoError(t, err)
		}
	})
}
