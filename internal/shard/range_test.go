package shard

import (
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
)

// Cores pass a line back and forth for each write, so there should be only one.
func TestWhatEveryWriteChangesLiesOnOneCacheLine(t *testing.T) {
	const line, word = 64, 8
	if unsafe.Sizeof(uintptr(0)) != word {
		t.Skip("the layout is for 64-bit processors")
	}
	var r Range
	require.Zero(t, unsafe.Sizeof(r)%line, "pad Range, or the ranges of a node lie on their lines in different ways")
	first, last := unsafe.Offsetof(r.mu)-word, unsafe.Offsetof(r.log)+3*word-1
	require.Equal(t, first/line, last/line)
}
