package lease_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/lease"
)

func TestHashDependsOnSeedLengthAndEveryByte(t *testing.T) {
	seen := map[lease.Hash]bool{}
	for n := range 20 {
		zeros := strings.Repeat("\x00", n)
		keys := []string{zeros}
		for i := range n {
			keys = append(keys, zeros[:i]+"x"+zeros[i+1:])
		}
		for _, key := range keys {
			for _, seed := range []uint64{0x243f6a8885a308d3, 0x13198a2e03707344} {
				h := lease.HashOf(seed, key)
				require.False(t, seen[h], "seed %x, key %q", seed, key)
				seen[h] = true
			}
		}
	}
}
