package settings_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/test/rig"
	"github.com/shoalcache/shoal/settings"
)

type (
	doc   = map[string]any
	node  = shoal.Config
	cache = shoal.CacheConfig
)

func setenv(t *testing.T, variables ...string) {
	for _, v := range variables {
		name, value, _ := strings.Cut(v, "=")
		t.Setenv(name, value)
	}
}

func flags(t *testing.T, dst any, prefix string) (*flag.FlagSet, *strings.Builder) {
	fs, out := flag.NewFlagSet("test", flag.ContinueOnError), &strings.Builder{}
	fs.SetOutput(out)
	require.NoError(t, settings.Flags(dst, fs, prefix))
	return fs, out
}

func TestEveryFieldThatIsNotCodeCanBeSet(t *testing.T) {
	for _, of := range []reflect.Type{reflect.TypeFor[node](), reflect.TypeFor[cache]()} {
		for f := range of.Fields() {
			dst := reflect.New(of)
			if kind := f.Type.Kind(); kind == reflect.Func || kind == reflect.Interface || kind == reflect.Pointer {
				assert.ErrorContains(t, settings.FromMap(dst.Interface(), doc{f.Name: "x"}), "set "+of.Name()+"."+f.Name+" in code")
				continue
			}
			for _, text := range []string{"1", "1s", "always", "noeviction"} {
				_ = settings.FromMap(dst.Interface(), doc{f.Name: text})
			}
			assert.False(t, dst.Elem().FieldByIndex(f.Index).IsZero(), f.Name)
		}
	}
}

func TestValuesAreReadAsPeopleAndDecodersWriteThem(t *testing.T) {
	for _, c := range []struct {
		name  string
		given []any
		want  any
	}{
		{"max_bytes", []any{"512MB", "512mb", " 512 M ", "0.512GB", "512000000", "512_000_000B", 512e6, 512_000_000, json.Number("5.12e8")}, cache{MaxBytes: 512e6}},
		{"Max-Bytes", []any{"1.5 GiB", "1.5gi", "1536Mi", "1536\u00a0MIB\r\n", int64(3 << 29), uint64(3 << 29)}, cache{MaxBytes: 3 << 29}},
		{"maxbytes", []any{"1.1KiB", "01126"}, cache{MaxBytes: 1126}},
		{"\uFEFFttl", []any{"90m", "1h30m", "1h 30m", "1.5 h", 90 * time.Minute}, cache{TTL: 90 * time.Minute}},
		{"TTL", []any{"0", 0, 0.0, "", nil}, cache{}},
		{"max entries", []any{"1000", "01000", "1e3", 1000.0, json.Number("1000.0")}, cache{MaxEntries: 1000}},
		{"max", []any{doc{"entries": 5}, map[any]any{"entries": 5}}, cache{MaxEntries: 5}},
		{"jitter", []any{"0.1", ".1", 0.1, float32(0.1), json.Number("1e-1")}, cache{Jitter: 0.1}},
		{"disableNear", []any{true, "TRUE", "Yes", "on", "1", 1}, cache{DisableNear: true}},
		{"disable_near", []any{false, "fAlse", "NO", "off", 0}, cache{}},
		{"policy", []any{"allkeys-lru", "AllKeysLRU", "ALLKEYS_LRU", evict.AllKeysLRU}, cache{Policy: evict.AllKeysLRU}},
		{"fsync", []any{"no", "Never", "FsyncNever", false}, node{Fsync: shoal.FsyncNever}},
		{"quorum", []any{"majority", "Majority ", -1}, node{Quorum: shoal.Majority}},
		{"zone", []any{" 12 ", 12, 12.0, json.Number("12")}, node{Zone: "12"}},
		{"seeds", []any{"a:1,[::1]:2", " a:1 , [::1]:2 ,", "a:1 [::1]:2", "a:1\r\n[::1]:2\r\n", []any{"a:1", nil, " [::1]:2"}, []string{"a:1", "[::1]:2"}}, node{Seeds: []string{"a:1", "[::1]:2"}}},
		{"secrets", []any{"a phrase, b=;", "a phrase\nb=;\n"}, node{Secrets: []string{"a phrase", "b=;"}}},
		{"secrets", []any{[]any{"a,b"}}, node{Secrets: []string{"a,b"}}},
	} {
		for _, given := range c.given {
			dst := reflect.New(reflect.TypeOf(c.want))
			require.NoError(t, settings.FromMap(dst.Interface(), doc{c.name: given}))
			assert.Equal(t, c.want, dst.Elem().Interface(), "%s: %#v", c.name, given)
		}
	}
}

func TestMistakesAreNamedWithTheirRemedyAndChangeNothing(t *testing.T) {
	cyclic := doc{}
	cyclic["_"] = cyclic
	for _, c := range []struct {
		name   string
		given  any
		remedy string
	}{
		{"ttl", 600, "as in 600s"},
		{"ttl", "600", "as in 600s"},
		{"ttl", "1,5s", "1.5s?"},
		{"ttl", "10 minutes", "10m?"},
		{"ttl", "10M", "10m?"},
		{"ttl", "500MS", "500ms?"},
		{"ttl", "2d", "48h?"},
		{"ttl", "1 0s", "with its unit"},
		{"ttl", []any{"1s"}, "is a list"},
		{"ttl", doc{"a": 1}, "is a section"},
		{"max_bytes", "1,5GB", "mean 1.5GB?"},
		{"max_bytes", "1,024 MiB", "1024MiB or 1.024MiB?"},
		{"max_bytes", "1.000.000", "1000000?"},
		{"max_bytes", "512 megs", "512MB?"},
		{"max_bytes", "2 gibibytes", "2GiB?"},
		{"max_bytes", 1.5, "number of bytes"},
		{"max_bytes", "-1MB", "number of bytes"},
		{"max_bytes", "MB", "number of bytes"},
		{"max_bytes", "80%", "number of bytes"},
		{"max_bytes", "99999PB", "range"},
		{"max_entries", "10,000", "10000?"},
		{"max_entries", "10.000", "10000?"},
		{"max_entries", 2.5, "whole number"},
		{"max_entries", true, "whole number"},
		{"jitter", "0,1", "0.1?"},
		{"jitter", "10%", "0.1?"},
		{"beta", math.NaN(), "use a number"},
		{"immutable", "ture", "mean true?"},
		{"policy", "allkeys-lur", "mean allkeys-lru?"},
		{"policy", 2, "use one of adaptive, noeviction"},
		{"max_byte", "1MB", "mean max_bytes?"},
		{"negativ-ttl", nil, "mean negative-ttl?"},
		{"colour", "red", "max_bytes, max_entries"},
		{"fail_after", "1s", "setting of the node"},
		{"users", doc{"ttl": "1s"}, "pass its contents"},
		{"max", cyclic, "not a setting"},
		{"max", doc{}, "not a setting"},
		{"StaleFor", "2s", "different values"},
	} {
		cfg := cache{TTL: time.Hour}
		err := settings.FromMap(&cfg, doc{c.name: c.given, "stale_for": "1s"})
		assert.ErrorContains(t, err, c.name)
		assert.ErrorContains(t, err, c.remedy)
		assert.Equal(t, cache{TTL: time.Hour}, cfg)
	}
	for remedy, values := range map[string]doc{
		"put it in quotes": {"zone": 1.10}, "read as a bool": {"zone": false}, "time.Time": {"cluster": time.Now()},
		"mean majority?": {"quorum": "majorty"}, "with commas": {"seeds": "a;b"}, "mean addr?": {"address": ":1"},
		"number 2, that is a section": {"seeds": []any{"a", doc{"b": 7946}}},
	} {
		assert.ErrorContains(t, settings.FromMap(&node{}, values), remedy)
	}
}

func TestEnvironment(t *testing.T) {
	setenv(t, "APP_FAIL_AFTER= 3s ", "app-seeds=a, b,", "APPCOPIES=3", "APP_ZONE=", "APP_NOTHING= ", "APPLE_ID=x", "_APP_X=1",
		"APP_SERVICE_HOST=10.0.0.1", "APP_SERVICE_PORT=7946", "APP_SERVICE_PORT_GOSSIP_UDP=7946", "APP_PORT=tcp://10.0.0.1:7946",
		"APP_PORT_7946_TCP=tcp://10.0.0.1:7946", "APP_PORT_7946_UDP_ADDR=10.0.0.1", "APP_PEERS_PORT=udp://10.0.0.2:7946", "APP_PEERS_SERVICE_HOST=10.0.0.2")
	for _, prefix := range []string{"APP", "APP_", "app"} {
		cfg := node{Zone: "kept", Copies: 1}
		require.NoError(t, settings.FromEnv(&cfg, prefix))
		assert.Equal(t, node{Zone: "kept", Copies: 3, FailAfter: 3 * time.Second, Seeds: []string{"a", "b"}}, cfg)
	}
	for variable, remedy := range map[string]string{
		"APP_FAILAFTR=3s": "mean APP_FAIL_AFTER?", "APP_PORT=7946": "APP_ADDR", `APP_CLUSTER="prod"`: "quotes", "APP_TIMEOUT=5": "5s", "APP_SEEDS=a # ours": "comment",
		"APP_NEGATIVE_TTL=1s": "setting of a cache", "APP_NEGATIV_TTL=1s": "not a setting", "APP_USERS_TLL=1s": "not a setting",
	} {
		t.Run(variable, func(t *testing.T) {
			setenv(t, variable)
			var cfg node
			err := settings.FromEnv(&cfg, "APP")
			assert.ErrorContains(t, err, strings.Split(variable, "=")[0])
			assert.ErrorContains(t, err, remedy)
			assert.Zero(t, cfg)
		})
	}
	assert.ErrorContains(t, settings.FromEnv(&node{}, "_"), "no prefix")
}

func TestACachesPrefixMayExtendTheNodes(t *testing.T) {
	setenv(t, "APP_TIMEOUT=1s", "APP_A_TTL=1s", "APP_USERS_LOAD_TIMEOUT=2s", "APP_USERS_TTL=1m", "APP_USERS_SERVICE_HOST=10.0.0.1")
	var log rig.Logbook
	cfg, users := node{Logger: slog.New(slog.NewTextHandler(&log, nil))}, cache{}
	require.NoError(t, settings.FromEnv(&cfg, "APP"))
	require.NoError(t, settings.FromEnv(&users, "APP_USERS"))
	assert.Equal(t, time.Second, cfg.Timeout)
	assert.Equal(t, cache{TTL: time.Minute, LoadTimeout: 2 * time.Second}, users)
	assert.Contains(t, log.String(), "[APP_A_TTL APP_USERS_LOAD_TIMEOUT APP_USERS_TTL]")

	setenv(t, "APP_USERS_STALE_TTL=1s")
	assert.ErrorContains(t, settings.FromEnv(&users, "APP_USERS"), "APP_USERS_STALE_TTL is not a setting")
}

func TestFlags(t *testing.T) {
	cfg, users := node{Zone: "kept", Seeds: []string{"old"}, Timeout: time.Minute}, cache{}
	fs, out := flags(t, &cfg, "")
	require.NoError(t, settings.Flags(&users, fs, "USERS_"))
	require.NoError(t, fs.Parse(strings.Fields("--fail-after 3s -insecure -seeds a,b -seeds=c -users-max-bytes 1KiB -users-negative-ttl 1s")))
	assert.Equal(t, node{Zone: "kept", Timeout: time.Minute, FailAfter: 3 * time.Second, Insecure: true, Seeds: []string{"a", "b", "c"}}, cfg)
	assert.Equal(t, cache{MaxBytes: 1024, NegativeTTL: time.Second}, users)

	assert.ErrorContains(t, fs.Parse([]string{"-timeout", "5"}), "as in 5s")
	assert.Equal(t, time.Minute, cfg.Timeout)
	assert.Contains(t, out.String(), "-timeout duration\n    \tConfig.Timeout: a duration, as in 10m (default 1m0s)\n")
	assert.NotContains(t, out.String(), "panic")

	fs.Bool("pages-stale-for", false, "")
	assert.ErrorContains(t, settings.Flags(&cache{}, fs, "pages"), "-pages-stale-for is already defined")
	assert.Nil(t, fs.Lookup("pages-ttl"))
	assert.Error(t, settings.Flags(&cache{}, fs, "a=b"))
	assert.Error(t, settings.Flags(&cache{}, nil, ""))
}

func TestSecretsAreNeverShown(t *testing.T) {
	const secret = "73519"
	fs, out := flags(t, &node{Secrets: []string{secret}}, "")
	require.NoError(t, fs.Parse([]string{"-secrets", `"` + secret + `";`}))
	fs.PrintDefaults()
	setenv(t, "A_SECRET="+secret, "B_SECRETS='"+secret+"'", "C_SECRETS="+secret, "C_secrets=x"+secret)
	said := []any{out, fs.Lookup("secrets").Value}
	for _, err := range []error{
		settings.FromEnv(&node{}, "A"), settings.FromEnv(&cache{}, "C"), settings.FromEnv(&node{}, "B"),
		settings.FromMap(&node{}, doc{"secrets": secret, "Secrets": "x" + secret}),
		settings.FromMap(&node{}, doc{"secrets": 73519}), settings.FromMap(&node{}, doc{"secrets": []any{secret, ""}}),
		settings.FromMap(&node{}, doc{"secrets": doc{secret: secret}}), settings.FromMap(&node{}, doc{"seeds": doc{"secrets": secret}}),
		settings.FromMap(node{Secrets: []string{secret}}, nil),
	} {
		require.Error(t, err)
		said = append(said, err)
	}
	assert.NotContains(t, fmt.Sprint(said...), secret)
}

func TestOnlyTheTwoStructsCanBeFilled(t *testing.T) {
	for _, dst := range []any{nil, node{}, (*node)(nil), (*cache)(nil), new(int), &struct{ TTL time.Duration }{}} {
		assert.ErrorContains(t, settings.FromMap(dst, nil), "cannot fill")
	}
}

func FuzzAnyNameAndValueIsAppliedOrRefusedBriefly(f *testing.F) {
	for _, seed := range [][2]string{{"max_bytes", "1,5 µ"}, {"ttl", "1e99w"}, {"jitter", "1e99%"}, {"\xff", ""}, {"policy", strings.Repeat("é", 1<<16)}} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, name, value string) {
		var cfg cache
		if err := settings.FromMap(&cfg, doc{name: value}); err != nil {
			assert.Less(t, len(err.Error()), 2000)
			assert.NotContains(t, err.Error(), "\n")
			assert.Zero(t, cfg)
		}
	})
}
