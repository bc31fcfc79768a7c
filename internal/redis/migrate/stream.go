package migrate

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/redis/resp"
)

// broken is a failure of a connection to Redis, after which another may work.
type broken struct{ error }

func (b broken) Unwrap() error { return b.error }

// server is a connection to Redis that ends with a context.
type server struct {
	*resp.Client
	addr    string
	release func() bool
}

func dialServer(ctx context.Context, addr string, o resp.Options) (*server, error) {
	c, err := resp.Dial(ctx, addr, o)
	if err != nil {
		return nil, broken{err}
	}
	return &server{c, addr, context.AfterFunc(ctx, func() { _ = c.Close() })}, nil
}

func (s *server) close() {
	if s != nil {
		s.release()
		_ = s.Close()
	}
}

// ask runs a command. An error reply is no broken connection, unless it will pass.
func (s *server) ask(args ...string) (resp.Value, error) {
	v, err := s.Do(args...)
	return v, classify(args[0], err)
}

func classify(command string, err error) error {
	refusal, refused := errors.AsType[resp.ReplyError](err)
	code, _, _ := strings.Cut(string(refusal), " ")
	switch {
	case err == nil:
		return nil
	case refused && (code == "ERR" || code == "NOPERM" || code == "NOAUTH" || code == "DENIED"):
		return fmt.Errorf("%s was refused: %w", command, err)
	}
	return broken{err}
}

// position is a place in a primary's stream.
type position struct {
	id     string // of its history; empty before the first snapshot
	offset int64  // bytes so far
}

// line skips the empty lines by which a primary shows that it is still there.
func line(in *bufio.Reader) (string, error) {
	for {
		b, err := in.ReadSlice('\n')
		if err != nil {
			return "", broken{err}
		}
		if text := strings.TrimSpace(string(b)); text != "" {
			return text, nil
		}
	}
}

// sync asks for the stream from a position. If the primary no longer has that, a
// snapshot follows, and the position that is returned is the snapshot's.
func (s *server) sync(from position) (_ position, snapshot bool, _ error) {
	// Old releases know neither. Valkey keeps its newer types from a replica that names no version.
	for _, args := range [][]string{{"REPLCONF", "capa", "eof", "capa", "psync2"}, {"REPLCONF", "version", "9.2.0"}} {
		if _, err := s.ask(args...); errors.As(err, new(broken)) {
			return from, false, err
		}
	}
	if from.id == "" {
		s.Send("PSYNC", "?", "-1")
	} else {
		s.Send("PSYNC", from.id, strconv.FormatInt(from.offset+1, 10))
	}
	if err := s.Flush(); err != nil {
		return from, false, broken{err}
	}
	reply, err := line(s.In)
	if err != nil {
		return from, false, err
	}
	switch words := strings.Fields(reply); {
	case reply[0] == '-':
		return from, false, classify("PSYNC", resp.ReplyError(reply[1:]))
	case words[0] == "+CONTINUE" && from.id != "":
		if len(words) > 1 {
			from.id = words[1]
		}
		return from, false, nil
	case words[0] == "+FULLRESYNC" && len(words) == 3:
		if offset, err := strconv.ParseInt(words[2], 10, 64); err == nil {
			return position{words[1], offset}, true, nil
		}
	}
	return from, false, fmt.Errorf("PSYNC was answered with %.80q", reply)
}

// transfer is a snapshot on its way. It has a length, or else ends with a mark.
type transfer struct {
	from   *bufio.Reader
	length int64
	mark   string
	in     *bufio.Reader // for the snapshot itself
	rest   io.LimitedReader
}

func beginTransfer(from *bufio.Reader) (*transfer, error) {
	head, err := line(from)
	if err != nil {
		return nil, err
	}
	t := &transfer{from: from, in: from}
	if mark, ok := strings.CutPrefix(head, "$EOF:"); ok {
		t.mark = mark
		return t, nil
	}
	if t.length, err = strconv.ParseInt(head[1:], 10, 64); err != nil || head[0] != '$' {
		return nil, broken{fmt.Errorf("%.200q came in the place of a snapshot", head)}
	}
	t.rest = io.LimitedReader{R: from, N: t.length}
	t.in = bufio.NewReaderSize(&t.rest, from.Size())
	return t, nil
}

// severed reports whether the connection has ended, so that a snapshot which could
// not be read may have been sound.
func (t *transfer) severed() bool {
	if t.mark == "" && t.rest.N == 0 {
		return false
	}
	_, err := t.from.Peek(1)
	return err != nil
}

func (t *transfer) end() error {
	mark := make([]byte, len(t.mark))
	if _, err := io.ReadFull(t.from, mark); err != nil {
		return broken{err}
	}
	if string(mark) != t.mark || t.rest.N != 0 {
		return errors.New("the snapshot does not end where Redis said that it would")
	}
	return nil
}

// command is one of a stream's.
type command struct {
	args []string // the first is in upper case
	size int64    // in the stream
}

// readBatch waits for a command, and returns it with those that have come behind it.
// It ends within a transaction only if that is very large.
func readBatch(in *bufio.Reader) (batch []command, _ error) {
	const mostCommands, mostBytes, forTransaction = 1024, 1 << 20, 16
	header := func(n int) int64 { return int64(len(strconv.Itoa(n)) + 3) }
	whole, size := 0, int64(0) // whole is how many come before an open transaction
	below := func(times int) bool { return len(batch) < times*mostCommands && size < int64(times)*mostBytes }
	for len(batch) == 0 || in.Buffered() > 0 && below(1) || whole < len(batch) && below(forTransaction) {
		v, err := resp.Read(in)
		if errors.Is(err, resp.ErrMalformed) || err == nil && (v.Type != resp.Array || len(v.Elems) == 0) {
			return batch[:whole], errors.New("the stream has something that is no command")
		} else if err != nil {
			return batch[:whole], broken{err}
		}
		c := command{v.Strings(), header(len(v.Elems))}
		for _, arg := range c.args {
			c.size += header(len(arg)) + int64(len(arg)) + 2
		}
		if c.args[0] = strings.ToUpper(c.args[0]); c.args[0] == "EXEC" || whole == len(batch) && c.args[0] != "MULTI" {
			whole = len(batch) + 1
		}
		batch, size = append(batch, c), size+c.size
	}
	return batch, nil
}
