package wire

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAKeptBodyOutlivesLaterMessages(t *testing.T) {
	bubble(t, func(t *testing.T, p *pair) {
		var kept [][]byte
		p.run(p.a, handler{})
		p.run(p.b, handler{request: func(_ Op, body []byte, r Reply) {
			kept = append(kept, Keep(body))
			r.Send(nil, "")
		}})
		data := noise(maxPooled + 100)
		sizes := []int{10, maxPooled, maxPooled + 1, maxPooled + 1, maxPooled, maxSmall, 10}
		for i, size := range sizes {
			_, err := p.a.Call(t.Context(), 0, 0, nil, data[i:i+size])
			require.NoError(t, err)
		}
		for i, size := range sizes {
			same := string(kept[i]) == data[i:i+size]
			assert.True(t, same, "message %d", i)
		}
	})
}
