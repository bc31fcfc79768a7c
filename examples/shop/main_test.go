package main

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestTheShopPassesItsOwnChecks(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	require.Contains(t, out.String(), "an upgrade gave 15 more at once")
	require.Contains(t, out.String(), "back on sale")
	require.Contains(t, out.String(), "the crash logged nobody out")
}

func TestAPageIsSharedOnlyAsItsHeadersAllow(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"public, max-age=60": time.Minute, `Max-Age="60",S-MaxAge=5`: 5 * time.Second, "max-age=60, s-maxage=0": 0,
		"": 0, "max-age=soon": 0, "max-age=60, Private": 0, "no-cache, max-age=60": 0, "no-store, max-age=60": 0,
	} {
		assert.Equal(t, want, page{Status: http.StatusOK, Header: http.Header{"Cache-Control": {value}}}.lifetime(), value)
	}
	for _, name := range []string{"Set-Cookie", "Vary"} {
		assert.Zero(t, page{Status: http.StatusOK, Header: http.Header{"Cache-Control": {"max-age=60"}, name: {"x"}}}.lifetime(), name)
	}
}
