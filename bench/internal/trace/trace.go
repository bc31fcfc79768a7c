// Package trace reads and generates sequences of requests, and works out the hit
// ratios of two reference policies on them.
package trace

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// Trace is a sequence of requests.
type Trace struct {
	Name     string
	Keys     []string // distinct, in order of first request
	Requests []int32  // indexes into Keys

	index map[string]int32
}

func (t *Trace) add(key string) {
	i, ok := t.index[key]
	if !ok {
		if t.index == nil {
			t.index = make(map[string]int32)
		}
		i = int32(len(t.Keys))
		t.index[key] = i
		t.Keys = append(t.Keys, key)
	}
	t.Requests = append(t.Requests, i)
}

// ReadDir reads each *.txt and *.txt.gz in dir, with one key a line.
func ReadDir(dir string) ([]*Trace, error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var traces []*Trace
	for _, file := range files {
		name, ok := strings.CutSuffix(strings.TrimSuffix(file.Name(), ".gz"), ".txt")
		if !ok {
			continue
		}
		t, err := read(name, filepath.Join(dir, file.Name()))
		if err != nil {
			return nil, fmt.Errorf("trace %s: %w", file.Name(), err)
		}
		traces = append(traces, t)
	}
	if len(traces) == 0 {
		return nil, fmt.Errorf("%s holds no trace: name them *.txt or *.txt.gz, with one key a line", dir)
	}
	return traces, nil
}

func read(name, path string) (*Trace, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	var r io.Reader = file
	if strings.HasSuffix(path, ".gz") {
		if r, err = gzip.NewReader(file); err != nil {
			return nil, err
		}
	}
	t := &Trace{Name: name}
	lines := bufio.NewScanner(r)
	for lines.Scan() {
		if key := strings.TrimSpace(lines.Text()); key != "" {
			t.add(key)
		}
	}
	if lines.Err() == nil && len(t.Requests) == 0 {
		return nil, io.ErrUnexpectedEOF
	}
	return t, lines.Err()
}

// Generated returns four workloads, the same every time.
//
//   - zipf: a skew of 0.99 over 20,000 keys.
//   - scan: the same, with 2,000 keys that are read only once in every 20,000 requests.
//   - loop: 10,000 keys in order, again and again.
//   - shift: as zipf, but other keys become hot every 50,000 requests.
func Generated() []*Trace {
	const requests, keys = 200_000, 20_000
	zipf := load.NewZipf(keys, 0.99)
	generate := func(name string, key func(i, rank int) int) *Trace {
		t, rng := &Trace{Name: name}, rand.New(rand.NewPCG(1, 1))
		for i := range requests {
			t.add(strconv.Itoa(key(i, zipf.Draw(rng))))
		}
		return t
	}
	return []*Trace{
		generate("zipf", func(_, rank int) int { return rank }),
		generate("scan", func(i, rank int) int {
			if i%20_000 >= 18_000 {
				return keys + i
			}
			return rank
		}),
		generate("loop", func(i, _ int) int { return i % 10_000 }),
		generate("shift", func(i, rank int) int { return (rank + i/50_000*keys/4) % keys }),
	}
}
