package lua

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"strings"
)

func mathLibrary() Fields {
	funcs := map[string]Func{
		"frexp": func(a Args) Value {
			fraction, exponent := math.Frexp(a.number(1))
			return a.results(Number(fraction), Number(exponent))
		},
		"ldexp": func(a Args) Value { return Number(math.Ldexp(a.number(1), a.int(2))) },
		"modf": func(a Args) Value {
			whole, fraction := math.Modf(a.number(1))
			if math.IsInf(whole, 0) {
				fraction = math.Copysign(0, whole)
			}
			return a.results(Number(whole), Number(fraction))
		},
		"max":        extreme(func(x, best float64) bool { return x > best }),
		"min":        extreme(func(x, best float64) bool { return x < best }),
		"random":     random,
		"randomseed": func(a Args) Value { a.seed = seeded | uint64(uint32(a.int(1)))<<16 | 0x330e; return nil },
	}
	const radian = float64(math.Pi) / 180
	for name, f := range map[string]func(float64) float64{
		"abs": math.Abs, "acos": math.Acos, "asin": math.Asin, "atan": math.Atan, "ceil": math.Ceil, "cos": math.Cos,
		"cosh": math.Cosh, "exp": math.Exp, "floor": math.Floor, "log": math.Log, "log10": log10, "sin": math.Sin,
		"sinh": math.Sinh, "sqrt": math.Sqrt, "tan": math.Tan, "tanh": math.Tanh,
		"deg": func(x float64) float64 { return x / radian }, "rad": func(x float64) float64 { return x * radian },
	} {
		funcs[name] = func(a Args) Value { return Number(f(a.number(1))) }
	}
	for name, f := range map[string]func(x, y float64) float64{"atan2": math.Atan2, "fmod": math.Mod, "mod": math.Mod, "pow": power} {
		funcs[name] = func(a Args) Value { return Number(f(a.number(1), a.number(2))) }
	}
	return Library(funcs, Fields{"huge": Number(math.Inf(1)), "pi": Number(math.Pi)})
}

// power and log10 are exact for powers of ten, as C's are and Go's are not.
func power(x, y float64) float64 {
	if x == 10 && y == math.Trunc(y) && math.Abs(y) < 400 {
		f, _ := scanNumber(fmt.Sprintf("1e%d", int(y)))
		return f
	}
	return math.Pow(x, y)
}

func log10(x float64) float64 {
	if whole := math.Round(math.Log10(x)); power(10, whole) == x {
		return whole
	}
	return math.Log10(x)
}

func extreme(beats func(x, best float64) bool) Func {
	return func(a Args) Value {
		best := a.number(1)
		for i := range a.Values {
			if x := a.number(i + 1); beats(x, best) {
				best = x
			}
		}
		return Number(best)
	}
}

const seeded = 1 << 48

// random is built on POSIX's lrand48, so that a seed gives the numbers that it does in Redis.
func random(a Args) Value {
	if a.seed == 0 {
		a.seed = rand.Uint64()
	}
	state := (a.seed*0x5deece66d + 11) % seeded
	a.seed = state | seeded
	share := float64(state>>17%math.MaxInt32) / math.MaxInt32
	switch n, low := len(a.Values), 1; n {
	case 0:
		return Number(share)
	case 1, 2:
		if n == 2 {
			low = a.int(1)
		}
		high := a.int(n)
		a.check(low <= high, n, "interval is empty")
		return Number(math.Floor(share*(float64(high)-float64(low)+1)) + float64(low))
	}
	a.Fail("wrong number of arguments")
	return nil
}

// word rounds an argument to 32 bits, as LuaBitOp does.
func (a Args) word(i int) uint32 { return uint32(math.Float64bits(a.number(i) + (1<<52 + 1<<51))) }

func bitLibrary() Fields {
	unary := func(f func(uint32) uint32) Func {
		return func(a Args) Value { return Number(int32(f(a.word(1)))) }
	}
	shift := func(f func(uint32, int) uint32) Func {
		return func(a Args) Value { return Number(int32(f(a.word(1), int(a.word(2)&31)))) }
	}
	combine := func(f func(x, y uint32) uint32) Func {
		return func(a Args) Value {
			x := a.word(1)
			for i := len(a.Values); i > 1; i-- {
				x = f(x, a.word(i))
			}
			return Number(int32(x))
		}
	}
	return Library(map[string]Func{
		"tobit":   unary(func(x uint32) uint32 { return x }),
		"bnot":    unary(func(x uint32) uint32 { return ^x }),
		"bswap":   unary(bits.ReverseBytes32),
		"band":    combine(func(x, y uint32) uint32 { return x & y }),
		"bor":     combine(func(x, y uint32) uint32 { return x | y }),
		"bxor":    combine(func(x, y uint32) uint32 { return x ^ y }),
		"lshift":  shift(func(x uint32, n int) uint32 { return x << n }),
		"rshift":  shift(func(x uint32, n int) uint32 { return x >> n }),
		"arshift": shift(func(x uint32, n int) uint32 { return uint32(int32(x) >> n) }),
		"rol":     shift(bits.RotateLeft32),
		"ror":     shift(func(x uint32, n int) uint32 { return bits.RotateLeft32(x, -n) }),
		"tohex": func(a Args) Value {
			text, n := fmt.Sprintf("%08x", a.word(1)), int64(int32(optional(a, 2, Args.word, 8)))
			if n < 0 {
				text, n = strings.ToUpper(text), -n
			}
			return a.NewString(text[8-min(n, 8):])
		},
	}, nil)
}
