package setting

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/shoalcache/shoal"
)

var (
	decimalForm = regexp.MustCompile(`^[+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?$`)
	groupedForm = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}([,.' \x{a0}\x{202f}]\d{3})+$`)
)

// decimal reads a number exactly. A leading zero does not make it octal.
func decimal(text string) (*big.Rat, bool) {
	if len(text) > longestShown || !decimalForm.MatchString(text) {
		return nil, false
	}
	return new(big.Rat).SetString(strings.ReplaceAll(text, "_", ""))
}

// respell returns what a number with separators may have meant: 1,5 is 1.5, and
// 1,500 is either 1500 or 1.500.
func respell(number string, whole bool) (forms []string) {
	if groupedForm.MatchString(number) {
		forms = append(forms, strings.Map(func(r rune) rune {
			if unicode.IsDigit(r) || r == '-' {
				return r
			}
			return -1
		}, number))
	}
	if dotted := strings.Replace(number, ",", ".", 1); !whole && decimalForm.MatchString(dotted) && len(dotted) <= longestShown {
		forms = append(forms, dotted)
	}
	return forms
}

// offer returns the remedy that names each of the numbers with the unit, or else otherwise.
func offer(numbers []string, unit, otherwise string) error {
	if len(numbers) == 0 {
		return errors.New(otherwise)
	}
	return fmt.Errorf("did you mean %s%s?", strings.Join(numbers, unit+" or "), unit)
}

func setInteger(n *big.Int, to reflect.Value) error {
	switch {
	case to.CanInt() && n.IsInt64() && !to.OverflowInt(n.Int64()):
		to.SetInt(n.Int64())
	case to.CanUint() && n.IsUint64() && !to.OverflowUint(n.Uint64()):
		to.SetUint(n.Uint64())
	default:
		return fmt.Errorf("use a number in the range of %s", to.Kind())
	}
	return nil
}

func parseInteger(text string, to reflect.Value) error {
	// 10.000 is ten to some, and ten thousand to others.
	if n, ok := decimal(text); ok && n.IsInt() && !groupedForm.MatchString(text) {
		return setInteger(n.Num(), to)
	}
	return offer(respell(text, true), "", "use a whole number")
}

func parseQuorum(text string, to reflect.Value) error {
	if _, near := nearest(fold(text), []string{"majority"}); fold(text) == "majority" {
		to.SetInt(shoal.Majority)
	} else if near {
		return errors.New("did you mean majority?")
	} else if parseInteger(text, to) != nil {
		return errors.New("use a whole number, or majority")
	}
	return nil
}

func parseFloat(text string, to reflect.Value) error {
	if n, ok := decimal(text); ok {
		f, _ := n.Float64()
		to.SetFloat(f)
		return nil
	}
	forms := respell(text, false)
	if percent, ok := decimal(trim(strings.TrimSuffix(text, "%"))); ok {
		f, _ := percent.Quo(percent, big.NewRat(100, 1)).Float64()
		forms = []string{strconv.FormatFloat(f, 'f', -1, 64)}
	}
	return offer(forms, "", "use a number, as in 0.5")
}

// cutUnit splits text after its last digit.
func cutUnit(text string) (number, unit string) {
	end := strings.LastIndexAny(text, "0123456789") + 1
	return text[:end], trim(text[end:])
}

// parseSize counts in thousands for MB and M, and in 1,024s for MiB and Mi.
func parseSize(text string, to reflect.Value) error {
	const general = "use a number of bytes, or a size as in 512MB or 1.5GiB"
	number, unit := cutUnit(text)
	units := []string{"B", "kB", "KiB", "MB", "MiB", "GB", "GiB", "TB", "TiB", "PB", "PiB"}
	i := slices.IndexFunc(units, func(u string) bool { return strings.EqualFold(u, unit) || strings.EqualFold(u, unit+"B") })
	n, ok := decimal(number)
	if i < 0 {
		if i = slices.IndexFunc(units, func(u string) bool { return strings.EqualFold(u[:1], unit[:1]) }); i < 0 {
			return errors.New(general)
		} else if lower := strings.ToLower(unit); i > 0 && (strings.HasPrefix(lower[1:], "ib") || strings.HasPrefix(lower[1:], "ebi")) {
			i++
		}
		return offer(respell(number, false), units[i], general)
	} else if !ok || i == 0 && (!n.IsInt() || groupedForm.MatchString(number)) {
		return offer(respell(number, i == 0), unit, general)
	} else if n.Sign() < 0 {
		return errors.New(general)
	}
	for range (i + 1) / 2 {
		n.Mul(n, big.NewRat([]int64{1024, 1000}[i%2], 1))
	}
	bytes := new(big.Int).Quo(n.Num(), n.Denom())
	if bytes.Sign() == 0 && n.Sign() != 0 { // zero would mean the default
		return errors.New(general)
	}
	return setInteger(bytes, to)
}

var spaceAtUnit = regexp.MustCompile(`[\s\x{a0}]*(\pL+)[\s\x{a0}]*`)

func parseDuration(text string, to reflect.Value) error {
	const general = "use a duration with its unit, as in 500ms, 30s, 10m or 1h30m"
	if d, err := time.ParseDuration(spaceAtUnit.ReplaceAllString(text, "$1")); err == nil {
		to.SetInt(int64(d))
		return nil
	}
	number, unit := cutUnit(strings.ToLower(text))
	numbers := respell(number, false)
	if len(numbers) == 0 || len(unit) > longestShown {
		return errors.New(general)
	} else if unit == "" {
		return fmt.Errorf("give it a unit, as in %[1]ss, %[1]sms or %[1]sm", numbers[0])
	}
	words := []string{"ms", "msec", "millis", "millisecond", "s", "sec", "second", "m", "min", "minute", "h", "hr", "hour", "d", "day", "w", "week"}
	i := slices.IndexFunc(words, func(word string) bool { return unit == word || unit == word+"s" })
	switch {
	case i < 0:
		return errors.New(general)
	case i < slices.Index(words, "s"):
		return offer(numbers, "ms", general)
	case i < slices.Index(words, "d"):
		return offer(numbers, unit[:1], general)
	}
	days, _ := strconv.ParseFloat(strings.ReplaceAll(numbers[0], "_", ""), 64)
	if unit[0] == 'w' {
		days *= 7
	}
	return offer([]string{strconv.FormatFloat(math.Round(days*24*1000)/1000, 'f', -1, 64)}, "h", general)
}
