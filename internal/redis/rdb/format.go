// Package rdb reads and writes Redis's snapshots, and the payloads of its DUMP and
// FUNCTION DUMP, to and from shoal's kinds.
//
// It reads what Redis 2 to 8 and Valkey write, and writes version 10, that of Redis
// 7.0. Any bytes are safe to read: memory follows what has arrived, and never a
// length that is only claimed.
package rdb

import (
	"errors"
	"fmt"
	"hash/crc64"
	"strconv"
	"unsafe"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// Value is what a key holds. A reader gives every string as Plain. A writer also
// takes a bitmap or a HyperLogLog, and writes a string.
type Value struct {
	Kind kind.Kind
	Text string    // if it is Plain
	Root tree.Root // otherwise
}

// Loss names what shoal has no place for, in words that can follow "has". The empty
// one is no loss.
type Loss string

// A module's type is a loss too, and has that type's name.
const (
	LongKey    Loss = "a name over 65,535 bytes"
	LongValue  Loss = "a value or an element over 32 MiB"
	LongName   Loss = "a group or a consumer with a name over 65,535 bytes"
	Array      Loss = "the array type"
	FieldTTL   Loss = "fields with a TTL"
	Released   Loss = "pending entries that XNACK released"
	Producers  Loss = "the IDs of idempotent producers"
	ModuleData Loss = "a module's metadata"
)

// ErrTooLarge reports a payload that would pass the limit that was given for it.
var ErrTooLarge = errors.New("the value is too large")

// FormatError says where the bytes stop making sense.
type FormatError struct {
	Offset int64
	Key    string // that was being read, if any
	Reason string
}

func (e *FormatError) Error() string {
	if e.Key != "" {
		return fmt.Sprintf("at byte %d, in the key %.80q: %s", e.Offset, e.Key, e.Reason)
	}
	return fmt.Sprintf("at byte %d: %s", e.Offset, e.Reason)
}

// Versions. Valkey shares those up to 11, and numbers its own from 80.
const (
	writtenVersion  = 10
	checksumVersion = 5 // the first with a checksum
	lastRedis       = 17
	firstValkey     = 80
	lastValkey      = 81
)

func knownVersion(v int) bool {
	return v >= 1 && v <= lastRedis || v >= firstValkey && v <= lastValkey
}

// A key starts with the type of its value. The names follow Redis's.
const (
	typeString          = 0
	typeList            = 1
	typeSet             = 2
	typeSortedText      = 3
	typeHash            = 4
	typeSorted          = 5
	typeOldModule       = 6
	typeModule          = 7
	typeHashZipmap      = 9
	typeListZiplist     = 10
	typeSetIntset       = 11
	typeSortedZiplist   = 12
	typeHashZiplist     = 13
	typeQuicklist       = 14
	typeStream          = 15
	typeHashListpack    = 16
	typeSortedListpack  = 17
	typeQuicklist2      = 18
	typeStream2         = 19
	typeSetListpack     = 20
	typeStream3         = 21
	typeEarlyHashTTL    = 22 // Valkey gives this number to a layout of its own
	typeEarlyPackedTTL  = 23
	typeHashTTL         = 24
	typeHashPackedTTL   = 25
	typeStream4         = 26
	typeStream5         = 27
	typeArray           = 28
	typeTemplatePacked  = 29
	typeTemplatePackRef = 30
	typeTemplate        = 31
	typeTemplateRef     = 32
)

// All else in a file starts with one of these.
const (
	opNoEvict     = 241
	opTemplate    = 242
	opKeyMeta     = 243 // in Valkey, slots that are being imported
	opSlotInfo    = 244
	opFunction    = 245
	opOldFunction = 246
	opModuleAux   = 247
	opIdle        = 248
	opFrequency   = 249
	opAux         = 250
	opResize      = 251
	opDeadline    = 252
	opOldDeadline = 253
	opSelect      = 254
	opEnd         = 255
)

// A length is 6 or 14 bits, or a byte and then 32 or 64. These bytes stand in the
// place of a string's length.
const (
	length32    = 0x80
	length64    = 0x81
	stringInt8  = 0xc0
	stringInt16 = 0xc1
	stringInt32 = 0xc2
	stringLZF   = 0xc3
)

// The nodes of a quicklist.
const (
	nodePlain  = 1
	nodePacked = 2
)

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

// checksum continues Redis's CRC-64, which unlike Go's does not invert its ends.
func checksum(sum uint64, p []byte) uint64 { return ^crc64.Update(^sum, jones, p) }

// view and bytesOf share memory with their argument, which must not change after.
func view(b []byte) string    { return unsafe.String(unsafe.SliceData(b), len(b)) }
func bytesOf(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// unsigned and signed read a little-endian number of up to 8 bytes.
func unsigned(s string) (v uint64) {
	for i := len(s) - 1; i >= 0; i-- {
		v = v<<8 | uint64(s[i])
	}
	return v
}

func signed(s string) int64 {
	shift := 64 - 8*len(s)
	return int64(unsigned(s)<<shift) >> shift
}

func appendLittle(b []byte, v int64, width int) []byte {
	for i := range width {
		b = append(b, byte(v>>(8*i)))
	}
	return b
}

func decimal(v int64) string { return strconv.FormatInt(v, 10) }

// Integer returns the number of which s is the shortest decimal form, if there is one.
func Integer(s string) (int64, bool) {
	if s == "" || len(s) > 20 || s[0] != '-' && s[0]-'0' > 9 || s[len(s)-1]-'0' > 9 {
		return 0, false
	}
	var buf [20]byte
	v, err := strconv.ParseInt(s, 10, 64)
	return v, err == nil && string(strconv.AppendInt(buf[:0], v, 10)) == s
}

// damage is the panic with which decoding gives up, and failure that with which it
// passes on an error that is not about the bytes.
type (
	damage  string
	failure struct{ err error }
)

func require(ok bool, reason damage) {
	if !ok {
		panic(reason)
	}
}
