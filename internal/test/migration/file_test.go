package migration_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/shoalredis"
)

func TestWhatAServerSavesIsImportedAndWhatIsExportedItLoads(t *testing.T) {
	eachRelease(t, func(t *testing.T, program string) {
		r, s := startRedis(t, program, "", "--list-compress-depth", "1", "--maxmemory-policy", "allkeys-lfu"), startShoal(t, shoalredis.Config{})
		r.fill()
		r.run("SELECT 3\nSET other database\nSELECT 0")
		functions := r.knows("function")
		if functions {
			r.do("FUNCTION", "LOAD", fmt.Sprintf(library, "answer"))
		}
		dump := r.save()
		if !functions { // it has too few commands to tell all that it holds
			program = redis7
		}
		r = startRedis(t, program, dump)
		want := r.contents(0, true)

		out := s.start("import", "--db", "3=third", dump).exits(0)
		assert.Contains(t, out, fmt.Sprintf("imported %d keys", len(want)+1))
		got := s.contents(0, true)
		s.requireSame(want, got)
		s.requireSame(r.contents(3, true), s.contents("third", true))

		exported := filepath.Join(t.TempDir(), "out.rdb")
		assert.Contains(t, s.start("export", exported).exits(0), `database 1 is the cache "third": 1 key`)
		back := startRedis(t, program, exported)
		s.requireSame(want, back.contents(0, true))
		s.requireSame(r.contents(3, true), back.contents(1, true))
		if functions {
			assert.EqualValues(t, 42, s.do("FCALL", "answer", 0).Int)
			assert.EqualValues(t, 42, back.do("FCALL", "answer", 0).Int)
		}

		// The same goes for DUMP and RESTORE.
		s.do("FLUSHALL")
		for key := range want {
			s.do("RESTORE", key, max(r.do("PEXPIRETIME", key).Int, 0), r.do("DUMP", key).Text, "ABSTTL")
			back.do("RESTORE", key, max(s.do("PEXPIRETIME", key).Int, 0), s.do("DUMP", key).Text, "REPLACE", "ABSTTL")
		}
		s.requireSame(want, s.contents(0, true))
		s.requireSame(want, back.contents(0, true))
	})
}

func TestDeadlinesAreTheSameToTheMillisecondOnTheWayInAndOut(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	for i := range int64(40) {
		r.do("SET", i, "v", "PXAT", 4102444800000+i)
	}
	s.start("import", r.save()).exits(0)
	for i := range int64(40) {
		for _, c := range []*conn{r.conn, s} {
			c.do("SET", -1-i, "v", "PXAT", 4102444800000+i)
		}
	}
	s.requireSame(r.contents(0, true), s.contents(0, true))
	exported := filepath.Join(t.TempDir(), "out.rdb")
	s.start("export", exported).exits(0)
	s.requireSame(r.contents(0, true), startRedis(t, redis7, exported).contents(0, true))
}

func TestRestoreAnswersAsRedisDoes(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	r.run("SET string hello\nSET number -70000\nRPUSH list a 1 -5000\nSADD set 3 1 70000\nHSET hash a 1 b c\nZADD zset 1 a 2.5 b inf c")
	for _, key := range r.do("KEYS", "*").Strings() {
		payload := r.do("DUMP", key).Text
		s.do("RESTORE", key, 0, payload)
		assert.Equal(t, payload, s.do("DUMP", key).Text)
	}
	r.do("FUNCTION", "LOAD", fmt.Sprintf(library, "answer"))
	good := r.do("DUMP", "string").Text
	for _, args := range [][]any{
		{"string", 0, good}, {"string", "x", good}, {"new", "x", good}, {"new", -1, good}, {"new", 0, ""}, {"new", 0, "x" + good},
		{"new", 0, good, "IDLETIME"}, {"new", 0, good, "IDLETIME", -1}, {"new", 0, good, "FREQ", 256}, {"new", 0, good, "FREQ", 1, "IDLETIME", 1},
		{"new", 0, r.do("FUNCTION", "DUMP").Text}, {"new", 1, good, "ABSTTL"}, {"list", 1, good, "absttl", "replace"},
		{"set", 100_000, good, "REPLACE", "FREQ", 3}, {"new", 0, good, "IDLETIME", 7},
	} {
		want, _ := r.try(append([]any{"RESTORE"}, args...)...)
		got, _ := s.try(append([]any{"RESTORE"}, args...)...)
		assert.Equal(t, want, got, "%q", args)
	}
	s.requireSame(r.contents(0, false), s.contents(0, false))
	assert.Equal(t, r.do("DUMP", "none"), s.do("DUMP", "none"))
}

func TestFurtherDumpsAreImportedAsRedisLoadsThem(t *testing.T) {
	dir := os.Getenv("SHOAL_TEST_DUMPS")
	if dir == "" {
		t.Skip("SHOAL_TEST_DUMPS names no directory")
	}
	dumps, _ := filepath.Glob(filepath.Join(dir, "*.rdb"))
	require.NotEmpty(t, dumps)
	for _, dump := range dumps {
		t.Run(filepath.Base(dump), func(t *testing.T) {
			s, args := startShoal(t, shoalredis.Config{}), []string{dump, "--db", "0=db0", "--db", "1=db1", "--db", "2=db2"}
			if strings.Contains(filepath.Base(dump), "module") { // Redis itself would not load it
				assert.Contains(t, s.start("import", args...).exits(1), "the module type")
				assert.Contains(t, s.start("import", append(args, "--skip")...).exits(0), "skipped")
				return
			}
			s.start("import", args...).exits(0)
			r := startRedis(t, redis7, dump)
			for db := range 3 {
				s.requireSame(r.contents(db, true), s.contents(fmt.Sprint("db", db), true))
			}
		})
	}
}

func TestWhatCannotBeCarriedOverIsNamedAndFailsTheRunUnlessSkipped(t *testing.T) {
	eachRelease(t, func(t *testing.T, program string) {
		r, s := startRedis(t, program, ""), startShoal(t, shoalredis.Config{})
		r.run("SET fine 1\nSELECT 5\nSET stray 1\nSELECT 0")
		losses, kept := []string{`1 × a key of database 5, which needs --db 5=CACHE: "stray"`}, []string{"fine"}
		if program == redis7 {
			r.do("SETRANGE", "huge", 32<<20, "x")
			losses = append(losses, `over 32 MiB: "huge"`)
		}
		if r.knows("hexpire") {
			r.do("HSET", "large", "a", strings.Repeat("x", 100), "b", 2)
			r.run("HSET small a 1 b 2\nHEXPIRE small 1000 FIELDS 1 a\nHEXPIRE large 1000 FIELDS 1 b")
			losses, kept = append(losses, "2 × a key with fields with a TTL"), append(kept, "small", "large")
		}
		if r.knows("xnack") {
			r.run(`ARSET array 5 1 2.5 x abcdefghijklmnop
				XADD nacked 1-1 a b
				XGROUP CREATE nacked g 0
				XREADGROUP GROUP g c STREAMS nacked >
				XNACK nacked g FAIL IDS 1 1-1
				XADD once IDMP producer message * a b`)
			losses, kept = append(losses, `array type: "array"`, `XNACK released: "nacked"`, `producers: "once"`), append(kept, "nacked", "once")
		}
		dump := r.save()
		refused := s.start("import", dump).exits(1)
		assert.Zero(t, s.do("DBSIZE").Int)
		skipped := s.start("import", "--skip", dump).exits(0)
		followed := s.start("import", "--follow", r.addr).exits(1)
		for _, loss := range losses {
			assert.Contains(t, refused, loss)
			assert.Contains(t, skipped, loss)
			assert.Contains(t, followed, loss)
		}
		assert.ElementsMatch(t, kept, s.do("KEYS", "*").Strings())
		if r.knows("hexpire") {
			assert.Equal(t, r.elements("hash", "small", true), s.elements("hash", "small", true))
			assert.Equal(t, r.elements("hash", "large", true), s.elements("hash", "large", true))
		}
	})
}

func TestADamagedFileImportsNothing(t *testing.T) {
	t.Parallel()
	r, s := startRedis(t, redis7, ""), startShoal(t, shoalredis.Config{})
	r.run("SET a first\nSET b second")
	dump := r.save()
	data, err := os.ReadFile(dump)
	require.NoError(t, err)
	for want, damaged := range map[string][]byte{
		"checksum": bytes.Replace(data, []byte("second"), []byte("secomd"), 1), "ends early": data[:len(data)-3], "not an RDB file": []byte("*1\r\n"),
	} {
		require.NoError(t, os.WriteFile(dump, damaged, 0o600))
		assert.Regexp(t, `at byte \d+.*`+want, s.start("import", "--flush", dump).exits(1))
		assert.Zero(t, s.do("DBSIZE").Int)
	}
}

func TestAnImportThatDoesNotFitSaysSo(t *testing.T) {
	t.Parallel()
	r := startRedis(t, redis7, "", "--enable-debug-command", "yes")
	s := startShoal(t, shoalredis.Config{Cache: shoal.CacheConfig{MaxBytes: 1 << 20}})
	r.run("DEBUG POPULATE 3000 key 1000")
	assert.Contains(t, s.start("import", r.save()).exits(0), "evicted")
	r.run("SETRANGE large 2000000 x")
	assert.Contains(t, s.start("import", r.save()).exits(1), "could not hold")
}

func TestAnInterruptedExportLeavesTheOldFileAndNoneThatLooksWhole(t *testing.T) {
	t.Parallel()
	s := startShoal(t, shoalredis.Config{})
	random := rand.NewChaCha8([32]byte{})
	for i, value := 0, make([]byte, 100_000); i < 100; i++ {
		must(random.Read(value))
		s.do("SET", i, string(value))
	}
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		dir, way := t.TempDir(), startProxy(t, s.addr)
		file := filepath.Join(dir, "out.rdb")
		require.NoError(t, os.WriteFile(file, []byte("old"), 0o600))
		way.stallAfter.Store(5 << 20)
		export := dial(t, way.addr, resp.Options{}).start("export", file)
		partial := func() []string { return must(filepath.Glob(filepath.Join(dir, ".*"))) }
		require.Eventually(t, func() bool { return len(partial()) == 1 && must(os.Stat(partial()[0])).Size() > 0 }, patience, tick)
		require.NoError(t, export.cmd.Process.Signal(signal))
		if signal == os.Interrupt {
			assert.Contains(t, export.exits(1), "interrupted")
			assert.Empty(t, partial())
		} else {
			export.exits(-1)
			assert.Contains(t, s.start("import", "--check", partial()[0]).exits(1), "ends early")
		}
		assert.Equal(t, "old", string(must(os.ReadFile(file))))
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestGoCodeReadsWhatIsMappedToItsCaches(t *testing.T) {
	t.Parallel()
	var (
		names    *shoal.Cache[string]
		counters *shoal.Cache[int64]
		carts    *collection.Keyspace[collection.Hash[int]]
		seen     *collection.Keyspace[collection.Bitmap]
		visitors *collection.Keyspace[collection.HyperLogLog]
		node     *shoal.Node
		cfg, ctx = shoal.CacheConfig{MaxBytes: 8 << 20}, t.Context()
	)
	s := startShoal(t, shoalredis.Config{}, func(n *shoal.Node) {
		node, names, counters = n, must(shoal.NewCache[string](n, "names", cfg)), must(shoal.NewCache[int64](n, "counters", cfg))
		carts, seen = must(collection.NewHashes[int](n, "carts", cfg)), must(collection.NewBitmaps(n, "seen", cfg))
		visitors = must(collection.NewHyperLogLogs(n, "visitors", cfg))
	})
	r := startRedis(t, redis7, "")
	r.run("SET n:1 ann\nSET n:hits:1 -300\nHSET cart:1 tea 2\nSETBIT seen:1 77 1\nPFADD v:1 a b c\nSET tmp:1 x\nSET rest y\nSELECT 1\nSET 1 5\nSELECT 0")
	flags := strings.Fields("--strip-prefix --prefix n:=names --prefix n:hits:=counters --prefix cart:=carts --prefix seen:=seen --prefix v:=visitors " +
		"--prefix tmp:= --db 1=later --type later=int")
	assert.Contains(t, s.start("import", append(flags, r.save())...).exits(0), "left out 1 ")
	assert.Equal(t, "ann", must(names.Get(ctx, "1")))
	assert.EqualValues(t, -300, must(counters.Get(ctx, "1")))
	assert.Equal(t, 2, must(carts.At("1").Get(ctx, "tea")))
	assert.True(t, must(seen.At("1").Bit(ctx, 77)))
	assert.EqualValues(t, 3, must(visitors.At("1").Count(ctx)))
	assert.EqualValues(t, 5, must(must(shoal.NewCache[int64](node, "later", cfg)).Get(ctx, "1")))
	assert.Equal(t, []string{"rest"}, s.do("KEYS", "*").Strings())

	follower := s.start("import", append(flags, "--follow", r.addr)...)
	follower.await(t, "following")
	r.run("INCRBY n:hits:1 1000\nRENAME rest n:2\nSET seen:2 @\nPFMERGE v:2 v:1\nPFADD v:1 d\nHINCRBY cart:1 tea 1")
	follower.finish()
	assert.EqualValues(t, 700, must(counters.Get(ctx, "1")))
	assert.Equal(t, "y", must(names.Get(ctx, "2")))
	assert.True(t, must(seen.At("2").Bit(ctx, 1)))
	assert.EqualValues(t, 4, must(visitors.At("1").Count(ctx)))
	assert.EqualValues(t, 3, must(visitors.At("2").Count(ctx)))
	assert.Equal(t, 3, must(carts.At("1").Get(ctx, "tea")))

	exported := filepath.Join(t.TempDir(), "out.rdb")
	s.start("export", "--db", "0=counters", "--db", "4=seen", "--db", "5=visitors", exported).exits(0)
	back := startRedis(t, redis7, exported)
	assert.Equal(t, "700", back.do("GET", "1").Text)
	back.do("SELECT", 4)
	assert.Equal(t, r.do("GET", "seen:1"), back.do("GET", "1"))
	back.do("SELECT", 5)
	assert.EqualValues(t, 4, back.do("PFCOUNT", "1").Int)

	r.run("SET n:hits:2 many")
	assert.Contains(t, s.start("import", append(flags, r.save())...).exits(1), `no integer, for a cache of integers: "n:hits:2"`)
}
