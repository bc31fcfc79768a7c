package oracle_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// luaGrammar gives the alternatives for each symbol, which is a $ and a letter. The first
// of them ends the recursion.
type luaGrammar map[byte][]string

func (g luaGrammar) expand(r *rand.Rand, text string, depth int) string {
	var out strings.Builder
	for i := 0; i < len(text); i++ {
		if text[i] != '$' || i+1 == len(text) || g[text[i+1]] == nil {
			out.WriteByte(text[i])
			continue
		}
		i++
		options := g[text[i]]
		if depth <= 0 && text[i] < 'a' { // only capitals recurse
			options = options[:1]
		}
		out.WriteString(g.expand(r, options[r.IntN(len(options))], depth-1))
	}
	return out.String()
}

func agreeOnRandomLua(t *testing.T, scripts, depth int, start string, g luaGrammar) {
	p, failures := newScriptPair(t, layouts[0]), 0
	for seed := range *seeds {
		r := rand.New(rand.NewPCG(seed, 51))
		for range scripts {
			if !p.agreeOnLua(g.expand(r, start, depth)) {
				if failures++; failures == 5 {
					return
				}
			}
		}
	}
}

// The compiler has faults in jumps, assignments and upvalues, which the sandbox works around.
// No operand is zero, as the virtual machine's arithmetic gives 0 for -0.
func TestRandomProgramsRunAsInRedis(t *testing.T) {
	const start = `local log, kept, fuel = {}, {}, 60 local function note(...) log[#log+1] = show(...) return ... end ` +
		`local function spent() fuel = fuel - 1 return fuel < 0 end local function num(v) return type(v) == 'number' and v ~= 0 and v or 1 end ` +
		`local a, t = 1, {1, 2, x = 3} local function main(b, c, ...) $S $S $S return $L end note(pcall(main, 2, false, 4, nil)) ` +
		`for _, f in ipairs(kept) do note(f()) end note(a, t) return log`
	agreeOnRandomLua(t, 200, 5, start, luaGrammar{
		'v': {"a", "b", "c"},
		'p': {"a", "b", "c", "t.x", "t[1]", "t[num(a) % 3]"},
		'k': {"a", "b", "c", "nil", "true", "false", "0", "2", "tonumber('-0')", "'s'", "t.x", "t[2]"},
		'o': {"+", "-", "*"},
		'E': {"$k", "$k", "$E and $E", "$E or $E", "($E and $E or $E)", "not $E", "not ($E)", "($E)", "$E == $E", "($E ~= $E)", "(num($E) < num($E))", "(num($E) >= 2)",
			"num($E) $o num($E)", "num($E) % 3", "-num($E)", "note($L)", "(note($L))", "#(num($E) .. 'x' .. num($E))", "select('#', $L)", "({$L})[2]",
			"({x = $E, $L}).x", "(function(...) return $L end)($L)", "(function(c, b) return $v end)($L)", "('abc'):byte(num($E), 2)"},
		'L': {"$k", "$E", "$E, $E", "$E, $E, $E", "$E, ...", "...", "(...)", "unpack({$E, 1})"},
		'S': {"note($v)", "$p = $E;", "$v = $E;", "$p, $p = $L;", "$v, $v = $v, $v;", "$p, $v, $v = $L;", "local $v = $E;", "local $v, $v = $L;", "local $v;", "note($L);", "$S $S",
			"do $S end", "if $E then $S end", "if $E then $S else $S end", "if $E then elseif $E then $S else end", "if $E then return $L end",
			"kept[#kept+1] = function() $v = num($v) + 1 return $v end;", "note(pcall(function(...) $S error($E, 0) end));", "note(pcall(function(...) $S return $L end, $L));",
			"for $v = 1, 2 do $B end", "for $v = '3', 1, -1 do $B end", "for $v, $v in ipairs({1, 2}) do $B end", "for $v in next, {5, 6} do $B end",
			"while $E do if spent() then break end $B end", "while not spent() do $B end", "repeat $B until $E or spent()", "repeat local $v = $E; $B until spent() or $v",
			"do local co = coroutine.wrap(function(...) $S coroutine.yield($L); $S end) note(co($L)); $S note(pcall(co)) end"},
		'B': {"$S", "$S $S", "break", "$S break", "if $E then break end $S", "$S if $E then local $v = $E; kept[#kept+1] = function() return $v end break end", "do break end", ""},
	})
}

func TestRandomTablesKeepRedissOrder(t *testing.T) {
	agreeOnRandomLua(t, 100, 6, `local t = {$F} $S $S $S return show(t, #t, table.maxn(t), pcall(cjson.encode, t)) .. cmsgpack.pack(t)`, luaGrammar{
		'k': {"1", "2", "3", "4", "5", "8", "9", "17", "0", "-1", "1.5", "1e9", "'a'", "'b'", "'id'", "'name'", "'delay'", "'attempts'", "true"},
		'v': {"1", "'x'", "false", "nil", "nil"},
		'n': {"1", "2", "3", "7", "20"},
		'F': {"$v", "$F, $F", "$F, $F", "[$k] = $v", "$v, $F"},
		'S': {"t[$k] = $v", "$S $S", "$S $S $S", "t[$k] = 1", "table.insert(t, 1)", "table.insert(t, $n, 2)", "table.remove(t)", "table.remove(t, $n)", "t[#t+1] = 3",
			"for i = 1, $n do t['k' .. i] = $v end", "for i = $n, 1, -1 do t[i] = $v end"},
	})
}

func TestRandomPatternsMatchAsInRedis(t *testing.T) {
	const start = `local s, p = '$T$T', '$P$P' local all = {} ` +
		`local ok, err = pcall(function() for a, b in s:gmatch(p) do all[#all+1] = show(a, b) end end) ` +
		`return {try(string.find, s, p, $i), try(string.match, s, p), try(string.gsub, s, p, $r), try(string.gsub, s, p, '-', $i), show(all, err)}`
	agreeOnRandomLua(t, 250, 3, start, luaGrammar{
		'c': {"a", "a", "b", "B", "1", " ", "(", ")", "-", "]", "^", ".", "\\0", "\\200"},
		'T': {"$c", "$T$T", "$c$c$T", ""},
		's': {"a", "b", ".", ".", "%a", "%A", "%d", "%s", "%w", "%p", "%u", "%z", "%.", "[ab]", "[^a]", "[a-c1]", "[%d-]", "[]]", "[^]a]", "[a-]", "[%]]", "%-"},
		'q': {"", "", "*", "+", "-", "?"},
		'P': {"$s$q", "$s$q", "$P$P", "($P)", "($P)", "()", "^", "$", "%1", "%b()", "%f[%w]", "$c", "[", "%"},
		'i': {"nil", "1", "2", "-2", "0", "100"},
		'r': {"'<%0>'", "'%1%%'", "'%2'", "'x%'", "{a = 1, b = false}", "function(a, b) return b end", "string.upper"},
	})
}

func TestRandomFormatsAndEncodingsAreAsInRedis(t *testing.T) {
	const start = `return {try(string.format, '%$f$f$w$c|%$w$c', $n, $n), try(tonumber, '$d$d$d'), try(cjson.decode, '$J'), try(cjson.decode, '$J$j$J'), ` +
		`try(function() local p = cmsgpack.pack($V, $V) return p, cmsgpack.unpack(p:sub($i, $i)) end), try(cjson.encode, $V), ` +
		`try(function() local f = '$s$s$s' local p = struct.pack(f, $n, $n, $n) return p, struct.unpack(f, p) end), try(bit.$b, $n, $n)}`
	numbers := []string{"0", "tonumber('-0')", "1", "-1", "'12'", "0.1", "-2.5", "1e15", "1e100", "1e-5", "123456.789", "1/3", "1/0", "-1/0"}
	for _, bits := range []int{5, 7, 8, 15, 16, 32, 53} {
		numbers = append(numbers, fmt.Sprintf("2^%d", bits), fmt.Sprintf("2^%d-1", bits), fmt.Sprintf("-2^%d", bits), fmt.Sprintf("-2^%d-1", bits))
	}
	agreeOnRandomLua(t, 200, 3, start, luaGrammar{
		'n': numbers,
		'f': {"", "", "", "-", "+", " ", "#", "0"},
		'w': {"", "", "8", ".0", ".3", "12.5", ".17"},
		'c': {"d", "i", "u", "o", "x", "X", "e", "E", "f", "g", "G", "s", "q"},
		'd': {"", "", "1", "0", "9", ".", "e", "E-", "-", "+", " ", "0x", "f", "inf", "_", "p1"},
		'j': {"", " ", ",", ":", "]", "}", "[", "{", `"`, `\\`, "-", "x", "+1", "0x1", "nan", "Infinity"},
		't': {"", "a", `\\n`, `\\/`, `\\u00e9`, `\\ud83d\\ude00`, `\\ud83d`, `\\u0000`, `\\q`, `\200`},
		'l': {"1", "-0.5", "1e3", "01", "true", "false", "null", `"$t$t"`},
		'J': {"$l", "[]", "{}", "[$J]", "[$J, $J]", `{"a":$J}`, `{"$t" : $J,"b":$J}`, "[$J$j]", `{"a"$j$J}`},
		'V': {"$n", "$n", "true", "nil", `'a"/\n\1\127\200'`, "('x'):rep(32)", "('x'):rep(256)", "{}", "{$V, $V}", "{a = $V, b = $V}", "{[$i] = $V}", "cjson.null"},
		'i': {"1", "1", "2", "3", "-1", "-1", "-2", "12"},
		's': {"b", "B", ">h", "<H", "i3", ">I", "l", "L", "f", ">d", "!4i", "!d", "x", "s", "c1", "Bc0", "i2", " "},
		'b': {"tobit", "bnot", "band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror", "bswap", "tohex"},
	})
}
