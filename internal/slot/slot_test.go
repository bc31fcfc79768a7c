package slot

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSlotEqualsRedis(t *testing.T) {
	vectors, err := os.ReadFile("testdata/redis.txt")
	require.NoError(t, err)
	checked := 0
	for line := range strings.Lines(string(vectors)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		var want, count int
		var part string
		_, err := fmt.Sscanf(line, "%d %d %q", &want, &count, &part)
		require.NoError(t, err, line)
		require.Equal(t, want, Of(strings.Repeat(part, count)), line)
		checked++
	}
	require.Greater(t, checked, 250)
}

// bitwise is the cluster specification's definition, one bit at a time.
func bitwise(key string) int {
	if open := strings.IndexByte(key, '{'); open >= 0 {
		if n := strings.IndexByte(key[open+1:], '}'); n > 0 {
			key = key[open+1 : open+1+n]
		}
	}
	var crc uint16
	for i := range len(key) {
		crc ^= uint16(key[i]) << 8
		for range 8 {
			if crc&0x8000 != 0 {
				crc = crc<<1 ^ 0x1021
			} else {
				crc <<= 1
			}
		}
	}
	return int(crc) % Count
}

func TestSlotEqualsTheBitwiseDefinition(t *testing.T) {
	require.Equal(t, 0x31C3, Of("123456789"))
	rng := rand.New(rand.NewPCG(1, 2))
	for range 20000 {
		key := make([]byte, rng.IntN(40))
		for i := range key {
			key[i] = byte(rng.Uint32())
			if rng.IntN(10) == 0 {
				key[i] = "{}"[rng.IntN(2)]
			}
		}
		want := bitwise(string(key))
		require.Equal(t, want, Of(string(key)), "%q", key)
		require.Equal(t, Range(want/PerRange), RangeOf(string(key)), "%q", key)
	}
}

func BenchmarkOf(b *testing.B) {
	for _, key := range []string{"user:42", "user:123456", "{user:42}:cart", strings.Repeat("k", 36)} {
		b.Run(fmt.Sprint(len(key), "B"), func(b *testing.B) {
			for b.Loop() {
				Of(key)
			}
		})
	}
}
