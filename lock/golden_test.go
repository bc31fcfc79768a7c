package lock

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/test/golden"
)

func TestMessagesAreThoseOfVersionOne(t *testing.T) {
	file := golden.Read(t, "../testdata/wire-v1/lock.txt")
	file.Check("ops", []byte{byte(opTry), byte(opWait), byte(opExtend), byte(opRelease), byte(opWithdraw)})
	for name, v := range map[string]any{
		"request": request{Op: opExtend, Holder: 1, TTL: 2 * time.Second, Waited: 4 * time.Second},
		"answer":  answer{OK: true, Token: 5, Queued: true},
		"grant":   grant{Holder: 6, Token: 7},
	} {
		b, err := codec.Marshal(v)
		require.NoError(t, err)
		file.Check(name, b)
	}
}

func TestMessagesHaveExplicitKeys(t *testing.T) {
	golden.ExplicitKeys[request](t)
	golden.ExplicitKeys[answer](t)
	golden.ExplicitKeys[grant](t)
}
