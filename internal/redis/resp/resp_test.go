package resp

import (
	"bufio"
	"bytes"
	"math"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func testLimits() Limits { return Limits{Args: 100, Bulk: 1 << 20, Bytes: 1 << 21} }

// requests parses a stream that arrives step bytes at a time, and moves each time.
func requests(limits Limits, stream string, step int) (all [][]string, err error) {
	p, pending := Parser{Limits: limits}, []byte{}
	for {
		args, n, err := p.Next(pending)
		if err != nil || n == 0 && stream == "" {
			return all, err
		}
		if len(args) > 0 {
			all = append(all, append([]string(nil), args...))
		}
		if pending = pending[n:]; n == 0 {
			more := min(step, len(stream))
			pending, stream = append(bytes.Clone(pending), stream[:more]...), stream[more:]
		}
	}
}

func TestRequestsAreFoundHoweverTheyArrive(t *testing.T) {
	const stream = "*2\r\n$3\r\nGET\r\n$0\r\n\r\n\r\n*0\r\n*-1\r\n*1\r\n$12\r\nhello\r\nworld\r\n" +
		"  set\tk \"a\\x41\\n\\\"\\xzz\" 'it\\'s\\n' b\"c d\" \"\"\r\nPING\n"
	for step := 1; step <= len(stream); step++ {
		all, err := requests(testLimits(), stream, step)
		require.NoError(t, err)
		require.Equal(t, [][]string{{"GET", ""}, {"hello\r\nworld"}, {"set", "k", "aA\n\"xzz", `it's\n`, "bc d", ""}, {"PING"}}, all)
	}
}

func TestABadRequestIsRefusedBeforeItsBodyArrives(t *testing.T) {
	long := strings.Repeat("1", MaxLine+1)
	for stream, want := range map[string]ProtocolError{
		"*101\r\n":                  "invalid multibulk length",
		"*+1\r\n":                   "invalid multibulk length",
		"*1\r\n$-1\r\n":             "invalid bulk length",
		"*1\r\n$01\r\n":             "invalid bulk length",
		"*1\r\n$1048577\r\n":        "invalid bulk length",
		"*1\r\n*1\r\n":              "expected '$', got '*'",
		"*" + long:                  "too big mbulk count string",
		"*1\r\n$" + long:            "too big bulk count string",
		long:                        "too big inline request",
		"get \"a\n":                 "unbalanced quotes in request",
		"get 'a'b\n":                "unbalanced quotes in request",
		"*99999999999999999999\r\n": "invalid multibulk length",
		"*2\r\n$1048576\r\n" + strings.Repeat("x", 1<<20) + "\r\n$1048576\r\n": "a request may have 2097152 bytes at most",
	} {
		_, err := requests(testLimits(), stream, 1<<19)
		assert.Equal(t, want, err, "%.30q", stream)
	}
	guest := testLimits()
	guest.Guest = true
	_, err := requests(guest, "*11\r\n", 9)
	assert.Equal(t, ProtocolError("unauthenticated multibulk length"), err)
	_, err = requests(guest, "*1\r\n$16385\r\n", 9)
	assert.Equal(t, ProtocolError("unauthenticated bulk length"), err)
}

func TestParsingAllocatesNothing(t *testing.T) {
	p := Parser{Limits: testLimits()}
	for _, request := range []string{"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n", "SET k v\r\n"} {
		b := []byte(request)
		assert.Zero(t, testing.AllocsPerRun(10, func() { _, _, _ = p.Next(b) }))
	}
}

func TestRepliesAreReadAsTheyWereWritten(t *testing.T) {
	long := strings.Repeat("x", 100)
	w := Writer{RESP3: true}
	w.Raw("|1\r\n+ignored\r\n:1\r\n")
	w.Push(5)
	w.Map(1)
	w.Status(long)
	w.Double(math.Inf(-1))
	w.Bulks(long, "")
	w.Error("ERR two\r\nlines")
	w.Verbatim("text")
	w.Raw("~4\r\n$-1\r\n#t\r\n(12\r\n:-7\r\n")
	parsed, rest, err := Parse(w.B)
	require.NoError(t, err)
	assert.Empty(t, rest)
	assert.Equal(t, "[["+long+" -inf] ["+long+" ] ERR two  lines text [(nil) 1 12 -7]]", parsed.String())
	assert.Equal(t, ReplyError("ERR two  lines"), parsed.Elems[2].Err())
	read, err := Read(bufio.NewReaderSize(iotest.OneByteReader(bytes.NewReader(w.B)), 16))
	require.NoError(t, err)
	assert.Equal(t, parsed, read)

	_, _, err = Parse([]byte(strings.Repeat("*1\r\n", 2*maxDepth)))
	assert.ErrorIs(t, err, ErrMalformed)
}

func FuzzParser(f *testing.F) {
	f.Add("*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\nset \"\\x41\" 'b'\n", uint8(3))
	f.Add("%1\r\n=5\r\ntxt:a\r\n,1.5\r\n", uint8(0))
	f.Fuzz(func(t *testing.T, stream string, step uint8) {
		whole, wholeErr := requests(testLimits(), stream, len(stream))
		pieces, piecesErr := requests(testLimits(), stream, int(step)+1)
		require.Equal(t, whole, pieces)
		require.Equal(t, wholeErr, piecesErr)

		var w Writer
		for _, args := range whole {
			w.Bulks(args...)
		}
		again, err := requests(Limits{Args: MaxLine, Bulk: 1 << 20, Bytes: 1 << 22}, string(w.B), len(w.B))
		require.NoError(t, err)
		require.Equal(t, whole, again)

		parsed, _, parseErr := Parse([]byte(stream))
		read, readErr := Read(bufio.NewReaderSize(strings.NewReader(stream), 16))
		require.Equal(t, parseErr == nil, readErr == nil)
		if parseErr == nil {
			require.Equal(t, parsed.String(), read.String())
		}
	})
}
