package main

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/shoalredis"
)

// embedded starts a service's own node, with an endpoint.
func embedded(t *testing.T) (_ *shoal.Node, redis string) {
	n, err := shoal.New(shoal.Config{Name: "api", Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { _ = n.Close() })
	require.NoError(t, n.Start(t.Context()))
	addr, _ := openEndpoint(t, n, "127.0.0.1:0")
	return n, addr
}

func openEndpoint(t *testing.T, n *shoal.Node, addr string) (string, *shoalredis.Server) {
	server, err := shoalredis.NewServer(n, shoalredis.Config{})
	require.NoError(t, err)
	l, err := net.Listen("tcp", addr)
	require.NoError(t, err)
	go server.Serve(l) //nolint:errcheck // the commands would fail
	t.Cleanup(func() { _ = server.Close() })
	return l.Addr().String(), server
}

func put[V any](t *testing.T, n *shoal.Node, cache string, cfg shoal.CacheConfig, v V, opts ...shoal.WriteOption) *shoal.Cache[V] {
	c, err := shoal.NewCache[V](n, cache, cfg)
	require.NoError(t, err)
	require.NoError(t, c.Set(t.Context(), "k", v, opts...))
	return c
}

func TestSIGTERMHandsOverAndLetsAClientFinish(t *testing.T) {
	a := startServe(t, "--name", "a", "--addr", "127.0.0.1:0", "--copies", "1", "--fail-after", "20s")
	redis := redisAt(t, a.redis)
	for i := range 100 {
		redis("SET", strconv.Itoa(i), "v")
	}
	b := startServe(t, "--name", "b", "--addr", "127.0.0.1:0", "--copies", "1", "--fail-after", "20s", "--seeds", a.addr)
	rig.Until(t, "both own half", func() bool {
		return strings.Count(shell{}.run(t.Context(), "status", "--redis", b.redis).stdout, " 8192 ") == 2
	})
	require.Regexp(t, `(?s)\na +127\.0\.0\.1:\d+ .* ready, coordinator.*\nb .*\nredis +100 .* 128\.0 MiB +adaptive`, succeed(t, "status", "--redis", b.redis))

	redis("MULTI")
	code := make(chan int)
	go func() { code <- a.stop() }()
	rig.Until(t, "its port has closed", func() bool {
		return shell{}.run(t.Context(), "get", "--redis", a.redis, "redis", "0").code == exitFailed
	})
	redis("SET", "last", "word")
	require.Equal(t, "[OK]", redis("EXEC"))
	require.Zero(t, <-code, a.log.String())
	require.Equal(t, "101", redisAt(t, b.redis)("DBSIZE"))
}

func TestGetPrintsEveryKindOfValueAsJSON(t *testing.T) {
	type user struct {
		Name string
		Born time.Time
	}
	n, addr := embedded(t)
	put(t, n, "users", shoal.CacheConfig{}, user{"Ada <3", time.Unix(0, 0)}, shoal.WithTTL(time.Hour), shoal.WithTags("staff"))
	put(t, n, "counters", shoal.CacheConfig{}, int64(55))
	put(t, n, "bytes", shoal.CacheConfig{}, []byte{0xd0, 0x37})
	carts, err := collection.NewHashes[user](n, "carts", shoal.CacheConfig{})
	require.NoError(t, err)
	require.NoError(t, carts.At("k").Set(t.Context(), "f", user{Name: "Bo", Born: time.Unix(0, 0)}))
	sketches, err := collection.NewHyperLogLogs(n, "sketches", shoal.CacheConfig{})
	require.NoError(t, err)
	_, err = sketches.At("k").Add(t.Context(), "a", "b")
	require.NoError(t, err)
	bitmaps, err := collection.NewBitmaps(n, "bitmaps", shoal.CacheConfig{})
	require.NoError(t, err)
	require.NoError(t, bitmaps.At("k").SetBytes(t.Context(), []byte{0x41, 0x80}))
	redis := redisAt(t, addr)
	for _, command := range []string{"SET -text 7", "RPUSH list a b c", "SADD set a", "ZADD board inf x 1.5 y", "XADD stream 1-2 f v"} {
		redis(strings.Fields(command)...)
	}
	get := func(args ...string) (fields map[string]json.RawMessage) {
		require.NoError(t, json.Unmarshal([]byte(succeed(t, append([]string{"get", "--redis", addr}, args...)...)), &fields))
		return fields
	}
	for args, want := range map[string]string{
		"users k": `{"Name":"Ada <3","Born":"1970-01-01T00:00:00Z"}`, "counters k": `55`, "bytes k": `{"base64":"0Dc="}`,
		"carts k": `{"f":{"Name":"Bo","Born":"1970-01-01T00:00:00Z"}}`, "sketches k": `2`, "bitmaps k": `[1,7,8]`,
		"redis -- -text": `"7"`, "redis list --limit 2": `["a","b"]`, "redis set": `["a"]`,
		"redis board": `[{"member":"y","score":1.5},{"member":"x","score":"+Inf"}]`, "redis stream": `[{"id":"1-2","fields":{"f":"v"}}]`,
	} {
		require.JSONEq(t, want, string(get(strings.Fields(args)...)["value"]), args)
	}
	ada, list := get("users", "k"), get("redis", "list", "--limit", "2")
	require.Equal(t, `"api" 24 null true 3`, fmt.Sprintf("%s %s %s %s %s", ada["owner"], ada["size"], list["ttl"], list["truncated"], list["length"]))
	require.JSONEq(t, `["staff"]`, string(ada["tags"]))
	require.Regexp(t, `^"(1h0m0s|59m.*)"$`, string(ada["ttl"]))

	shell{}.run(t.Context(), "get", "--redis", addr, "users", "j").failed(t, exitMissing, `has no key "j"`)
	shell{}.run(t.Context(), "get", "--redis", addr, "usres", "k").failed(t, exitFailed, `no cache "usres"`)
}

func TestABackupIsCheckedAndRestoredIntoAnotherCluster(t *testing.T) {
	n, from := embedded(t)
	big := put(t, n, "big", shoal.CacheConfig{}, strings.Repeat("x", 3<<20))
	require.NoError(t, big.Set(t.Context(), "small", "v"))
	put(t, n, "counters", shoal.CacheConfig{}, int64(55))
	redisAt(t, from)("HSET", "cart", "pears", "2")
	path := filepath.Join(t.TempDir(), "all.shoal")
	require.Regexp(t, `^backed up 4 keys of \d caches \(3\.0 MiB\) in `, succeed(t, "backup", path, "--redis", from))
	require.Contains(t, succeed(t, "restore", "--check", path), "whole: 4 keys")
	whole, err := os.ReadFile(path)
	require.NoError(t, err)

	to := startServe(t).redis
	whole[len(whole)-20] ^= 1
	shell{}.run(t.Context(), "restore", "--redis", to, fileWith(t, string(whole))).failed(t, exitFailed, "damaged at byte")
	shell{stdin: strings.NewReader(string(whole[:3<<20]))}.run(t.Context(), "restore", "--redis", to, "-").failed(t, exitFailed, "cut short at byte 3145728")
	require.NotContains(t, succeed(t, "status", "--redis", to), "big", "nothing was written")

	o := shell{stdin: strings.NewReader(succeed(t, "backup", "--redis", from, "-"))}.run(t.Context(), "restore", "--redis", to, "-")
	require.Contains(t, o.stdout, "restored 4 keys", o.stderr)
	redis := redisAt(t, to)
	require.Equal(t, "2", redis("HGET", "cart", "pears"))
	redis("SELECT", "counters")
	require.Equal(t, "56", redis("INCR", "k"), "the kind of value has come too")

	small := startServe(t, "--caches", "big:1MiB").redis
	shell{}.run(t.Context(), "restore", "--redis", small, path).failed(t, exitFailed, `key "k" of cache "big" is over the cache's whole budget`)
}

// writerFunc is a stdout on which something happens.
type writerFunc func([]byte)

func (f writerFunc) Write(b []byte) (int, error) {
	f(b)
	return len(b), nil
}

func TestABackupGoesOnWhenItsEndpointIsReplaced(t *testing.T) {
	n, _ := embedded(t)
	values := put(t, n, "values", shoal.CacheConfig{}, "v")
	for i := range 7 {
		require.NoError(t, values.Set(t.Context(), strconv.Itoa(i), strings.Repeat("x", 600<<10)))
	}
	addr, server := openEndpoint(t, n, "127.0.0.1:0")
	var file []byte
	var log rig.Logbook
	require.Zero(t, run(t.Context(), &console{
		args: []string{"backup", "--redis", addr, "-"}, stderr: &log, columns: func() int { return 0 },
		stdout: writerFunc(func(b []byte) {
			if file = append(file, b...); len(file) > 1<<20 && server != nil {
				require.NoError(t, server.Close())
				server = nil
				openEndpoint(t, n, addr)
			}
		}),
	}), log.String())
	require.Contains(t, succeed(t, "restore", "--check", fileWith(t, string(file))), "whole: 8 keys")
}

func TestAnInterruptedBackupLeavesTheOlderFileAndNoOther(t *testing.T) {
	_, addr := embedded(t)
	path := fileWith(t, "older")
	ctx, interrupt := context.WithCancel(t.Context())
	require.Equal(t, exitFailed, run(ctx, &console{
		args: []string{"backup", "--redis", addr, path}, stderr: writerFunc(func([]byte) { interrupt() }), columns: func() int { return 0 },
	}))
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, "older", string(content))
	files, err := os.ReadDir(filepath.Dir(path))
	require.NoError(t, err)
	require.Len(t, files, 1)
	shell{}.run(t.Context(), "backup", "--redis", addr, "").failed(t, exitUsage, "name is empty")
}

func TestPasswordsAndTLSGuardTheEndpointAndTheDashboard(t *testing.T) {
	lender := httptest.NewTLSServer(nil) // of a certificate for 127.0.0.1
	lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	cert := fileWith(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw})))
	s := startServe(t, "--password", "writer", "--read-only-password", "reader", "--http", "127.0.0.1:0",
		"--tls-cert", cert, "--tls-key", fileWith(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))))
	with := func(password string, args ...string) outcome {
		return shell{environ: []string{"SHOAL_REDIS=" + s.redis, "SHOAL_PASSWORD=" + password}}.run(t.Context(), args...)
	}
	path := filepath.Join(t.TempDir(), "b")
	with("writer", "status").failed(t, exitFailed, "--tls")
	with("writer", "status", "--tls").failed(t, exitFailed, "certificate")
	with("", "status", "--tls-ca", cert).failed(t, exitFailed, "needs a password")
	with("wrong", "status", "--tls-ca", cert).failed(t, exitFailed, "refused the password")
	require.Zero(t, with("reader", "backup", "--tls-ca", cert, path).code)
	with("reader", "restore", "--tls-ca", cert, path).failed(t, exitFailed, "NOPERM")
	succeed(t, "restore", "--tls-ca", cert, "--redis", "rediss://:writer@"+s.redis, path)

	fetch := func(url string) string {
		r, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(url)
		require.NoError(t, err)
		defer r.Body.Close() //nolint:errcheck // it is only read
		body, err := io.ReadAll(r.Body)
		require.NoError(t, err)
		return fmt.Sprint(r.StatusCode, " ", string(body))
	}
	require.Equal(t, "200 ready\n", fetch("http://"+s.http+"/ready"))
	require.Contains(t, fetch("http://"+s.http+"/metrics"), "shoal_member_info")
	require.Regexp(t, "^401", fetch("http://"+s.http+"/?format=json"))
	require.Regexp(t, "^401", fetch("http://x:wrong@"+s.http+"/"))
	require.Regexp(t, "^200", fetch("http://x:reader@"+s.http+"/"))

	shell{}.run(t.Context(), "serve", "--redis", s.redis).failed(t, exitFailed, "--redis: listen")
}
