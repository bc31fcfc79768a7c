package rdb

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	must "github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// The tests in internal/test/migration compare with real servers. These cover what no
// server that is still to be had will write, and bytes that none would.

var now = time.UnixMilli(1_700_000_000_000)

func assemble(k kind.Kind, fill func(*datatype.Assembly)) Value {
	var a datatype.Assembly
	a.Begin(k)
	fill(&a)
	root, err := a.Finish()
	if err != nil {
		panic(err)
	}
	return Value{Kind: k, Root: root}
}

func hash(pairs ...string) Value {
	return assemble(kind.Hash, func(a *datatype.Assembly) {
		for pair := range slices.Chunk(pairs, 2) {
			a.AddField(pair[0], pair[1])
		}
	})
}

func members(k kind.Kind, elements ...string) Value {
	return assemble(k, func(a *datatype.Assembly) {
		for _, e := range elements {
			a.Add(e)
		}
	})
}

// samples has a value of every kind, with n elements.
func samples(n int) []Value {
	texts, numbers := make([]string, n), make([]string, n)
	for i := range n {
		texts[i], numbers[i] = strings.Repeat("ab", i%40)+fmt.Sprint(i), fmt.Sprint(int64(i-n/2)<<(i%50))
	}
	slices.Sort(numbers)
	return []Value{
		{Kind: kind.Plain, Text: strings.Join(texts, "")},
		{Kind: kind.Plain, Text: numbers[0]},
		members(kind.List, slices.Concat(texts, numbers)...),
		members(kind.Set, texts...),
		members(kind.Set, slices.Compact(numbers)...),
		hash(slices.Concat(texts, texts)[:n&^1]...),
		assemble(kind.SortedSet, func(a *datatype.Assembly) {
			for i, text := range texts {
				a.AddScored(text, []float64{math.Inf(-1), 0.1, 3, 1e300, math.Inf(1)}[i%5])
			}
		}),
		assemble(kind.Stream, func(a *datatype.Assembly) {
			for i, text := range texts {
				a.AddEntry(datatype.ID{Time: uint64(1+i) << 40, Seq: math.MaxUint64 >> i}, []string{texts[i%3/2], text})
			}
			a.AddState(datatype.StreamState{Last: datatype.MaxID(), Added: int64(n) + 1, Groups: []datatype.Group{{
				Name: "g", Read: -1, Consumers: []datatype.Consumer{{Name: "c", Seen: 5}, {Name: "idle", Seen: 6}},
				Pending: []datatype.Pending{{ID: datatype.ID{Time: 9}, Consumer: "c", Time: 7, Count: 2}},
			}}})
		}),
	}
}

func contents(v Value) (all []tree.Item) {
	return append(slices.Collect(v.Root.Ascend(0, v.Root.Len())), tree.Item{Key: fmt.Sprint(v.Kind), Value: v.Text})
}

func snapshot(t testing.TB, values []Value) []byte {
	var out bytes.Buffer
	w := NewWriter(&out)
	must.NoError(t, w.Write(Entry{Library: "#!lua name=lib"}))
	for i, v := range values {
		must.NoError(t, w.Write(Entry{DB: i % 3, Key: fmt.Sprint("key", i), Deadline: now, Value: v}))
	}
	must.NoError(t, w.Close())
	return out.Bytes()
}

func readAll(in *bufio.Reader) (all []Entry, _ error) {
	for r := NewReader(in, now); ; {
		e, err := r.Next()
		if errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil {
			return all, err
		}
		all = append(all, e)
	}
}

func read(file string) ([]Entry, error) { return readAll(bufio.NewReader(strings.NewReader(file))) }

func TestWhatIsWrittenIsReadBackAndNothingAfterIt(t *testing.T) {
	for _, n := range []int{2, 30, 3000} {
		values := samples(n)
		in := bufio.NewReaderSize(iotest.HalfReader(bytes.NewReader(append(snapshot(t, values), "after"...))), 64)
		entries, err := readAll(in)
		must.NoError(t, err)
		must.Len(t, entries, 1+len(values))
		assert.Equal(t, "#!lua name=lib", entries[0].Library)
		for i, e := range entries[1:] {
			assert.Equal(t, []any{i % 3, fmt.Sprint("key", i), now}, []any{e.DB, e.Key, e.Deadline})
			must.Equal(t, contents(values[i]), contents(e.Value))

			payload, err := Dump(e.Value, 1<<30)
			must.NoError(t, err)
			v, _, err := Restore(payload, now, 1<<30)
			must.NoError(t, err)
			must.Equal(t, contents(values[i]), contents(v))
		}
		rest, _ := io.ReadAll(in)
		assert.Equal(t, "after", string(rest))
	}
}

func TestACutOrDamagedFileIsAnErrorThatSaysWhere(t *testing.T) {
	file := snapshot(t, samples(4))
	for at := range file {
		_, err := read(string(file[:at]))
		bad, ok := errors.AsType[*FormatError](err)
		must.True(t, ok, "cut at %d: %v", at, err)
		must.EqualValues(t, at, bad.Offset)

		damaged := slices.Clone(file)
		damaged[at] ^= 0x10
		_, err = read(string(damaged))
		must.ErrorAs(t, err, &bad, "damaged at %d", at)
	}
}

// text is a short string as a file has it.
func text(s string) string { return string([]byte{byte(len(s))}) + s }

func packed(elements ...string) string {
	var p packer
	for _, e := range elements {
		p.text(e)
	}
	return text(p.finish())
}

func zipped(count int, body string) string {
	head := appendLittle(appendLittle(appendLittle(nil, int64(11+len(body)), 4), 0, 4), int64(count), 2)
	return text(string(head) + body + "\xff")
}

func millis(t time.Time) string { return string(appendLittle(nil, t.UnixMilli(), 8)) }

func TestRareEncodingsAreRead(t *testing.T) {
	const noChecksum = "\x00\x00\x00\x00\x00\x00\x00\x00"
	past, future := now.Add(-time.Second), now.Add(time.Second)
	scores := assemble(kind.SortedSet, func(a *datatype.Assembly) {
		a.AddScored("a", 1.5)
		a.AddScored("b", math.Inf(-1))
	})
	for name, c := range map[string]struct {
		file string
		want Value
		loss Loss
	}{
		"a linked list":  {file: "REDIS0001\x01\x01k\x02\x01a\xc1\x00\x80\xff", want: members(kind.List, "a", "-32768")},
		"scores as text": {file: "REDIS0002\x03\x01k\x02\x01a\x031.5\x01b\xff\xff", want: scores},
		"a zipmap with spare bytes and a long length": {
			file: "REDIS0003\x09\x01k" + text("\x02\x01a\x01\x02b..\x01c\xfe\x01\x00\x00\x00\x00d\xff") + "\xff", want: hash("a", "b", "c", "d"),
		},
		"a ziplist of every number": {
			file: "REDIS0004\x0a\x01k" + zipped(uncounted, "\x00\xf1\x02\xfd\x02\xfe\xff\x03\xc0\x00\x80\x04\xf0\x00\x00\x80\x05\xd0\x00\x00\x00\x80"+
				"\xfe\x06\x00\x00\x00\xe0\x00\x00\x00\x00\x01\x00\x00\x00\x0e\x80\x00\x00\x00\x01x") + "\xff",
			want: members(kind.List, "0", "12", "-1", "-32768", "-8388608", "-2147483648", "4294967296", "x"),
		},
		"an empty set, and then a key": {file: "REDIS0004\x02\x01e\x00\x02\x01k\x01\x01a\xff", want: members(kind.Set, "a")},
		"a module's type": {
			file: "REDIS0008\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00\x02\x07\x05\x01s\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff" + noChecksum,
			loss: "the module type ReJSON-RL",
		},
		"a module's metadata": {
			file: "REDIS0013\xf3\x01name\x02\x07\x00\x00\x01k\x01v\xff" + noChecksum, want: Value{Kind: kind.Plain, Text: "v"}, loss: ModuleData,
		},
		"fields whose TTLs have all passed": {
			file: "REDIS0012\x18\x01k" + millis(past) + "\x02\x01\x01a\x01b\x00\x01c\x01d\xff" + noChecksum, want: hash("c", "d"),
		},
		"an early form of fields with TTLs": {
			file: "REDIS0012\x17\x01k" + packed("a", "b", fmt.Sprint(future.UnixMilli()), "c", "d", "1") + "\xff" + noChecksum, want: hash("a", "b"), loss: FieldTTL,
		},
		"a packed hash with a template": {
			file: "REDIS0015\xf2\x07\x02\x01a\x01c\x1e\x01k" + packed("7", "b", "d") + "\xff" + noChecksum, want: hash("a", "b", "c", "d"),
		},
		"a large hash with a template": {
			file: "REDIS0015\xf2\x07\x02\x01a\x01c\xf1\x20\x01k\x07\x01b\x01d\xff" + noChecksum, want: hash("a", "b", "c", "d"),
		},
	} {
		t.Run(name, func(t *testing.T) {
			entries, err := read(c.file)
			must.NoError(t, err)
			must.Len(t, entries, 1)
			assert.Equal(t, "k", entries[0].Key)
			assert.Equal(t, contents(c.want), contents(entries[0].Value))
			assert.Equal(t, c.loss, entries[0].Loss)
		})
	}

	entries, err := read("REDIS0002\xfd\x00\xf1\x53\x65\x00\x01k\x01v\xff")
	must.NoError(t, err)
	assert.Equal(t, now, entries[0].Deadline, "in seconds")
}

func TestBothFormsOfADisputedLengthAreReadAndAStreamThatHasOneIsNamed(t *testing.T) {
	long := strings.Repeat("z", 16378)
	for _, length := range []string{"\x00\xff\xff", "\x7f\xff"} {
		body := "\xf0\xfa\x3f\x00\x00" + long + length + "\x07\x01\xff"
		u := unpack(listpack, string(appendLittle(nil, int64(listpackHead+len(body)), 4))+"\x02\x00"+body)
		assert.Equal(t, []any{long, "7", false}, []any{u.text(), u.text(), u.more()})
	}
	w := NewWriter(io.Discard)
	must.NoError(t, w.Write(Entry{Key: "stream", Value: assemble(kind.Stream, func(a *datatype.Assembly) {
		a.AddEntry(datatype.ID{Time: 1}, []string{"f", long})
		a.AddState(datatype.StreamState{})
	})}))
	must.NoError(t, w.Write(Entry{Key: "list", Value: members(kind.List, "a", long, "b")}))
	assert.Equal(t, []string{"stream"}, w.Disputed)
}

func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestAFalseLengthCostsNoMemory(t *testing.T) {
	for _, length := range []string{"\x80\x01\xf0\x00\x00", "\x80\x7f\xff\xff\xff", "\x81\xff\xff\xff\xff\xff\xff\xff\xff"} {
		for valueType := range byte(typeTemplateRef + 1) {
			for _, value := range []string{length, "\x01" + length, "\xc3\x02" + length + "\x00a", "\xc3" + length + length, "\xc3\x80\x00\x08\x00\x00" + length} {
				file := "REDIS0014" + string([]byte{valueType}) + "\x01k" + value + "some bytes"
				var err error
				must.Less(t, allocated(func() { _, err = read(file) }), uint64(64<<10), "%q", file)
				must.ErrorAs(t, err, new(*FormatError), "%q", file)
			}
		}
	}
}

func TestAPayloadCannotSwellPastItsLimit(t *testing.T) {
	long := strings.Repeat("x", 60_000)
	bombs := []Value{
		{Kind: kind.Plain, Text: strings.Repeat(long, 20)},
		members(kind.List, slices.Repeat([]string{long}, 200)...),
		assemble(kind.Stream, func(a *datatype.Assembly) {
			g := datatype.Group{Name: long, Consumers: []datatype.Consumer{{}}}
			for i := range 100 {
				g.Pending = append(g.Pending, datatype.Pending{ID: datatype.ID{Seq: uint64(i)}})
			}
			a.AddState(datatype.StreamState{Groups: []datatype.Group{g}})
		}),
	}
	for _, bomb := range bombs {
		payload, err := Dump(bomb, 1<<30)
		must.NoError(t, err)
		must.Less(t, len(payload), 200_000)
		assert.Less(t, allocated(func() { _, _, err = Restore(payload, now, 1<<20) }), uint64(3<<20))
		assert.ErrorIs(t, err, ErrTooLarge)
	}
}

func TestWhatIsPastALimitIsALossAndTheRestIsRead(t *testing.T) {
	over := "\x80" + string(binary.BigEndian.AppendUint32(nil, kind.MaxElement+1))
	filler := func(n int64) io.Reader { return io.LimitReader(zeroes{}, n) }
	s := strings.NewReader
	entries, err := readAll(bufio.NewReaderSize(io.MultiReader(
		s("REDIS0004\x00\x01a"+over), filler(kind.MaxElement+1),
		s("\x02\x01b\x02\x00"+over), filler(kind.MaxElement+1),
		s("\x00\x80\x00\x01\x00\x00"), filler(1<<16), s("\x01v\x00\x01c\x01v\xff"),
	), 1<<16))
	must.NoError(t, err)
	var got []any
	for _, e := range entries {
		got = append(got, e.Kind, e.Loss)
	}
	assert.Equal(t, []any{kind.Missing, LongValue, kind.Missing, LongValue, kind.Missing, LongKey, kind.Plain, Loss("")}, got)
}

type zeroes struct{}

func (zeroes) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestCompressedStringsExpandToThemselves(t *testing.T) {
	random, c := rand.New(rand.NewPCG(1, 2)), new(compressor)
	for range 300 {
		var b []byte
		for len(b) < 20_000 && random.IntN(40) > 0 {
			if b = append(b, byte(random.IntN(4))); random.IntN(2) == 0 {
				from := random.IntN(len(b))
				for i := range random.IntN(600) {
					b = append(b, b[from+i])
				}
			}
		}
		must.Equal(t, string(b), expand(string(c.append(nil, string(b))), uint64(len(b))))
	}
}

func TestLibrariesAreReadBack(t *testing.T) {
	for _, codes := range [][]string{nil, {"one", strings.Repeat("two", 100)}} {
		payload := DumpLibraries(codes)
		got, err := RestoreLibraries(payload, 1<<20)
		must.NoError(t, err)
		assert.Equal(t, codes, got)
		_, err = RestoreLibraries("x"+payload, 1<<20)
		assert.ErrorIs(t, err, ErrFooter)
	}
}

// FuzzReader checks that no bytes make the reader panic, and that whatever it accepts
// is a value that can be written, and read again as the same.
func FuzzReader(f *testing.F) {
	for _, v := range samples(4) {
		file := snapshot(f, []Value{v})
		f.Add(append(file[:len(file)-8], make([]byte, 8)...)) // with no checksum, so that changes count
	}
	for valueType := range byte(typeTemplateRef + 1) {
		for _, value := range []string{packed("1", "2", "3", "4"), zipped(2, "\x00\x01a\x03\xf2"), "\x02\x01a\x01b\x01c\x01d\x00"} {
			f.Add([]byte("REDIS0004" + string([]byte{valueType}) + "\x01k" + value + "\xff"))
		}
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		entries, err := read(string(file))
		if err != nil {
			must.ErrorAs(t, err, new(*FormatError))
		}
		for _, e := range entries {
			if e.Kind == kind.Missing {
				continue
			}
			payload, err := Dump(e.Value, 1<<30)
			must.NoError(t, err)
			again, _, err := Restore(payload, now, 1<<30)
			must.NoError(t, err)
			must.Equal(t, contents(e.Value), contents(again))
		}
	})
}
