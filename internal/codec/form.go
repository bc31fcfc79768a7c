package codec

import (
	"reflect"
	"strconv"
)

// Form says what kind of bytes a cache's values are, for a reader that lacks their type.
// The numbers travel, and are saved.
type Form uint8

// The forms.
const (
	Unknown Form = 0 // no member has said
	Text    Form = 1 // strings and bytes, as they are
	Integer Form = 2 // in msgpack
	Msgpack Form = 3
	Foreign Form = 4 // a user's codec
	// These are keyspaces whose collections are strings to Redis.
	Bitmaps      Form = 5
	HyperLogLogs Form = 6
)

// Untyped is the value of a cache whose form is for another declaration to say.
type Untyped string

// Bitmap is the value of a cache whose form is Bitmaps.
type Bitmap string

// HyperLogLog is the value of a cache whose form is HyperLogLogs.
type HyperLogLog string

// Form returns the form of V's bytes.
func (c *Codec[V]) Form() Form {
	switch {
	case reflect.TypeFor[V]() == reflect.TypeFor[Untyped]():
		return Unknown
	case reflect.TypeFor[V]() == reflect.TypeFor[Bitmap]():
		return Bitmaps
	case reflect.TypeFor[V]() == reflect.TypeFor[HyperLogLog]():
		return HyperLogLogs
	case c.custom != nil:
		return Foreign
	case c.kind == String || c.kind == Bytes:
		return Text
	case c.plan.form == formInt || c.plan.form == formUint:
		return Integer
	}
	return Msgpack
}

// Decimals converts between stored integers and decimal text.
type Decimals struct {
	signed   *Codec[int64]
	unsigned *Codec[uint64]
}

// NewDecimals returns a converter.
func NewDecimals() Decimals {
	signed, _ := For[int64](nil) // integers are never refused
	unsigned, _ := For[uint64](nil)
	return Decimals{signed, unsigned}
}

// Text returns a stored integer in decimal, and any other bytes as they are.
func (d Decimals) Text(stored string) string {
	if n, err := d.signed.Decode(stored); err == nil {
		return strconv.FormatInt(n, 10)
	} else if n, err := d.unsigned.Decode(stored); err == nil {
		return strconv.FormatUint(n, 10)
	}
	return stored
}

// Stored undoes Text. It reports false unless text is an integer as Text would spell it.
func (d Decimals) Stored(text string) (string, bool) {
	var b []byte
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		b, _ = d.signed.Append(nil, n)
	} else if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		b, _ = d.unsigned.Append(nil, n)
	}
	return string(b), b != nil && d.Text(string(b)) == text
}
