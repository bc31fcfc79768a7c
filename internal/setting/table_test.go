package setting_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/setting"
)

func TestSeveralStructsAndThoseWithinThemShareOneTable(t *testing.T) {
	var node shoal.Config
	var own struct {
		shoal.CacheConfig
		TLSCert string
		Redis   struct {
			Addr     netip.AddrPort
			MaxConns uint16
		}
	}
	var table setting.Table
	require.NoError(t, table.Add(&node))
	require.NoError(t, table.Add(&own))

	require.NoError(t, table.FromMap(map[string]any{"copies": 3, "ttl": "1m", "redis": map[any]any{"addr": "127.0.0.1:6379"}}))
	require.NoError(t, table.FromEnv([]string{"X_REDIS_MAX_CONNS=9"}, "X", nil))
	assert.Equal(t, []any{3, time.Minute, uint16(6379), uint16(9)}, []any{node.Copies, own.TTL, own.Redis.Addr.Port(), own.Redis.MaxConns})

	err := table.FromEnv([]string{"X_COPIES=2", "X_TLS_CRT=a", "X_REDIS_MAX_CONNS=65536"}, "X", nil)
	assert.ErrorContains(t, err, "did you mean X_TLS_CERT?")
	assert.ErrorContains(t, err, "range of uint16")
	assert.Equal(t, 3, node.Copies)
	assert.ErrorContains(t, table.Add(&struct{ Zone string }{}), "name of another setting")
}
