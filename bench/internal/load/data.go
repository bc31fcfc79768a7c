// Package load makes the keys, values and calls that every contender is given,
// and times them. It knows no cache.
package load

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
)

// KeySize is the length of every key.
const KeySize = 16

const (
	keyPrefix = "key:"
	maxValues = 100_000 // larger data sets repeat their values
)

// ErrMiss reports that a key which was stored has not been found.
var ErrMiss = errors.New("miss")

// Data is a set of numbered keys and their values, the same in every process.
// It holds two pointers, so it adds nothing to the collector's work.
type Data struct {
	Keys      int
	ValueSize int
	// Strict makes Check compare every byte, and not only the length. It may
	// change only while no calls are running.
	Strict bool

	keys, values string
}

// NewData returns n keys with values of valueSize random letters.
func NewData(n, valueSize int) *Data {
	keys := make([]byte, 0, n*KeySize)
	for i := range n {
		keys = appendKey(keys, i)
	}
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	values := make([]byte, min(n, maxValues)*valueSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(values) // never fails
	for i, b := range values {
		values[i] = letters[b%64]
	}
	return &Data{Keys: n, ValueSize: valueSize, keys: string(keys), values: string(values)}
}

func appendKey(b []byte, i int) []byte {
	b = append(b, keyPrefix+"000000000000"...)
	for p := len(b) - 1; i > 0; p, i = p-1, i/10 {
		b[p] = byte('0' + i%10)
	}
	return b
}

// Key returns key i without allocating.
func (d *Data) Key(i int) string { return d.keys[i*KeySize : (i+1)*KeySize] }

// Value returns the value of key i without allocating.
func (d *Data) Value(i int) string {
	at := i % maxValues * d.ValueSize
	return d.values[at : at+d.ValueSize]
}

// Entry returns fresh copies of key i and its value. A cache that keeps its
// caller's strings is filled with these, or it would compare keys by address.
func (d *Data) Entry(i int) (key, value string) {
	return strings.Clone(d.Key(i)), strings.Clone(d.Value(i))
}

// Index is the inverse of Key.
func (d *Data) Index(key string) (int, error) {
	i, err := strconv.Atoi(strings.TrimPrefix(key, keyPrefix))
	if err != nil || i < 0 || i >= d.Keys {
		return 0, fmt.Errorf("%q is not a key of this data set", key)
	}
	return i, nil
}

// Check returns an error unless got is the value of key i. The empty string is a miss.
func (d *Data) Check(i int, got string) error {
	if len(got) == d.ValueSize && !d.Strict {
		return nil
	}
	return d.compare(i, got)
}

func (d *Data) compare(i int, got string) error {
	switch got {
	case d.Value(i):
		return nil
	case "":
		return ErrMiss
	}
	return fmt.Errorf("wrong value for %s: %d bytes that begin %.20q", d.Key(i), len(got), got)
}

// Batches holds, for each key number, a batch of distinct keys.
type Batches struct {
	size    int
	numbers []int
	keys    []string
}

// NewBatches returns batches of size keys, at most d.Keys.
func NewBatches(d *Data, size int) *Batches {
	numbers := rand.New(rand.NewPCG(1, 2)).Perm(d.Keys)
	b := &Batches{size: size, numbers: append(numbers, numbers[:size]...)}
	for _, i := range b.numbers {
		b.keys = append(b.keys, d.Key(i))
	}
	return b
}

// At returns the keys of batch i and their numbers. Callers must not change them.
func (b *Batches) At(i int) (keys []string, numbers []int) {
	end := i + b.size
	return b.keys[i:end:end], b.numbers[i:end:end]
}
