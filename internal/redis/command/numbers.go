package command

import (
	"math"
	"strconv"
	"strings"
)

// ParseInt reads a number as strictly as Redis: no plus sign, space or leading zero.
func ParseInt(s string) (int64, bool) {
	digits := strings.TrimPrefix(s, "-")
	if digits == "" || len(s) > 20 || s != "0" && (digits[0] < '1' || digits[0] > '9') {
		return 0, false
	}
	n, err := strconv.ParseInt(s, 10, 64)
	return n, err == nil
}

// Int64 returns an argument that must be an integer.
func Int64(arg string) int64 {
	n, ok := ParseInt(arg)
	Require(ok, ErrNotInteger)
	return n
}

// ParseFloat reads a number as Redis does with strtod. It refuses NaN, and what is too
// large or too small to hold.
func ParseFloat(s string) (float64, bool) {
	if strings.Contains(s, "_") {
		return 0, false
	}
	exponent := "eE"
	if strings.ContainsAny(s, "xX") {
		if exponent = "pP"; !strings.ContainsAny(s, exponent) {
			s += "p0"
		}
	}
	f, err := strconv.ParseFloat(s, 64)
	if i := strings.IndexAny(s, exponent); f == 0 && i >= 0 {
		s = s[:i]
	}
	return f, err == nil && !math.IsNaN(f) && (f != 0 || strings.Trim(s, "+-0.xX") == "")
}

// Float returns an argument that must be a number.
func Float(arg string) float64 {
	f, ok := ParseFloat(arg)
	Require(ok, ErrNotFloat)
	return f
}
