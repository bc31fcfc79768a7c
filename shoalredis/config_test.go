package shoalredis_test

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/shoalredis"
)

func TestAPrintedConfigHidesItsPasswords(t *testing.T) {
	cfg := shoalredis.Config{Password: "hunter2", ReadOnlyPassword: "hunter2-reader", Advertise: "cache:6379"}
	var out strings.Builder
	fmt.Fprintf(&out, "%v %+v %#v", cfg, &cfg, cfg)
	slog.New(slog.NewTextHandler(&out, nil)).Info("settings", "redis", cfg)
	fmt.Fprintf(&out, "%+v", cfg.LogValue().Any())
	require.Equal(t, 10, strings.Count(out.String(), "[hidden]"))
	require.Equal(t, 5, strings.Count(out.String(), "cache:6379"))
	require.NotContains(t, out.String(), "hunter2")
}
