package endpoint

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/shoalcache/shoal/evict"
	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/stats"
)

// settings is what CONFIG reads and changes, for this endpoint alone.
type settings struct {
	maxClients, maxBulk    atomic.Int64
	slowMicros, slowLength atomic.Int64
	scriptMillis           atomic.Int64

	byName  map[string]setting
	budgets sync.Map // what each *router.Database had before its first CONFIG SET maxmemory
}

type setting struct {
	get func(*conn) string
	// prepare returns what applies a value, or else what is wrong with it. It is nil
	// for a setting that can be given only the value that it has.
	prepare func(c *conn, value string) (apply func(), problem string)
}

func (s *Server) initSettings() {
	t := &s.settings
	fixed := func(value string) setting { return setting{get: func(*conn) string { return value }} }
	t.byName = map[string]setting{
		"maxclients":              number(&t.maxClients, int64(s.cfg.MaxClients), 1, int64(s.cfg.MaxClients)),
		"proto-max-bulk-len":      number(&t.maxBulk, int64(s.cfg.MaxRequestBytes), 1<<20, math.MaxInt64),
		"slowlog-log-slower-than": number(&t.slowMicros, 10_000, -1, math.MaxInt64),
		"slowlog-max-len":         number(&t.slowLength, 128, 0, 10_000),
		"busy-reply-threshold":    number(&t.scriptMillis, s.cfg.ScriptTimeout.Milliseconds(), 0, math.MaxInt64),
		"notify-keyspace-events":  {s.getClasses, s.prepareClasses},
		"maxmemory":               {func(c *conn) string { return strconv.FormatInt(c.cacheStats().MaxBytes, 10) }, prepareMaxMemory},
		"maxmemory-policy":        {get: func(c *conn) string { return policyName(c.cacheStats()) }},
		"appendonly":              {get: func(*conn) string { return map[bool]string{true: "yes", false: "no"}[s.engine.Stats().Disk != nil] }},
		"port":                    {get: func(c *conn) string { return strconv.Itoa(c.local().port) }},

		"client-query-buffer-limit": fixed(strconv.Itoa(s.cfg.MaxRequestBytes)),
		"maxmemory-clients":         fixed(strconv.FormatInt(s.cfg.MaxBufferBytes, 10)),
		"cluster-enabled":           fixed("yes"),
		"databases":                 fixed("1"),
		"replicaof":                 fixed(""),
		"slaveof":                   fixed(""),
		"save":                      fixed(""),
		"timeout":                   fixed("0"),
	}
	t.byName["lua-time-limit"] = t.byName["busy-reply-threshold"]
	// These choose among Redis's encodings, so they change no result. Test harnesses set them.
	for name, value := range map[string]int64{
		"hash-max-listpack-entries": 128, "hash-max-listpack-value": 64, "zset-max-listpack-entries": 128, "zset-max-listpack-value": 64,
		"list-max-listpack-size": -2, "list-compress-depth": 0, "set-max-intset-entries": 512,
		"stream-node-max-entries": 100, "stream-node-max-bytes": 4096, "hll-sparse-max-bytes": 3000,
	} {
		remembered := number(new(atomic.Int64), value, min(0, value<<30), math.MaxInt64)
		t.byName[name], t.byName[strings.Replace(name, "listpack", "ziplist", 1)] = remembered, remembered
	}
	s.events.classes, _ = parseClasses(s.cfg.KeyspaceEvents)
}

func number(cell *atomic.Int64, first, least, most int64) setting {
	cell.Store(first)
	return setting{
		get: func(*conn) string { return strconv.FormatInt(cell.Load(), 10) },
		prepare: func(_ *conn, value string) (func(), string) {
			n, ok := parseAmount(value)
			if !ok {
				return nil, "argument couldn't be parsed into an integer"
			} else if n < least || n > most {
				return nil, "argument must be between " + strconv.FormatInt(least, 10) + " and " + strconv.FormatInt(most, 10) + " inclusive"
			}
			return func() { cell.Store(n) }, ""
		},
	}
}

// parseAmount reads a number, which may have a unit of memory.
func parseAmount(text string) (int64, bool) {
	digits := strings.TrimRight(text, "kmgbKMGB")
	unit := map[string]int64{"": 1, "b": 1, "k": 1e3, "kb": 1 << 10, "m": 1e6, "mb": 1 << 20, "g": 1e9, "gb": 1 << 30}[strings.ToLower(text[len(digits):])]
	n, ok := command.ParseInt(digits)
	return n * unit, ok && unit != 0 && n*unit/unit == n
}

// cacheStats describes the selected cache on this node, or database 0 if a bus is selected.
func (c *conn) cacheStats() stats.Cache {
	first, _ := c.s.router.Select("0")
	return c.s.engine.Shard().CacheStats(cmp.Or(c.data.DB, first).Local)
}

// policyName gives the default policy the name of Redis's nearest.
func policyName(cache stats.Cache) string {
	if cache.Policy == evict.Adaptive.String() {
		return evict.AllKeysLFU.String()
	}
	return cache.Policy
}

func prepareMaxMemory(c *conn, value string) (func(), string) {
	n, ok := parseAmount(value)
	budgets := &c.s.settings.budgets
	switch first, changed := budgets.Load(c.data.DB); {
	case !ok || n < 0:
		return nil, "argument must be a memory value"
	case c.data.DB == nil:
		return nil, "no cache is selected"
	case n == 0 && !changed:
		return nil, "every cache has a budget; give a positive amount"
	case n == 0: // it lifts the limit that was set here
		n = first.(int64)
	}
	return func() {
		budgets.LoadOrStore(c.data.DB, c.cacheStats().MaxBytes)
		command.Must(c.data.DB.SetMaxBytes(n))
	}, ""
}

func (s *Server) getClasses(*conn) string {
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	if classes := s.events.classes; strings.HasPrefix(classes, allClasses) {
		return "A" + classes[len(allClasses):]
	}
	return s.events.classes
}

func (s *Server) prepareClasses(c *conn, value string) (func(), string) {
	classes, ok := parseClasses(value)
	if strings.Contains(value, "m") {
		return nil, "the class 'm', of misses, is not supported by shoal"
	} else if !ok {
		return nil, "Invalid event class character. Use 'Ag$lshzxeKEtmdn'."
	}
	return func() { command.Must(s.awaitReady(c.ctx, s.timeout(), s.setClasses(classes)...)) }, ""
}

func (s *Server) defineConfig() {
	const flags = command.Admin | command.NoScript
	s.define(&command.Spec{Name: "config|get", Arity: -3, Flags: flags, Group: "server", Summary: "Has only the settings that mean something here."}, (*conn).getConfig)
	s.define(&command.Spec{Name: "config|set", Arity: -4, Flags: flags, Group: "server", Summary: "Changes this endpoint alone."}, (*conn).setConfig)
	s.definer("server")("config|resetstat", 2, flags, (*conn).resetStats)
}

func (c *conn) getConfig(args []string) {
	var found fields
	for _, name := range slices.Sorted(maps.Keys(c.s.settings.byName)) {
		if slices.ContainsFunc(args[2:], func(pattern string) bool { return glob.Match(strings.ToLower(pattern), name) }) {
			found = append(found, name, c.s.settings.byName[name].get(c))
		}
	}
	c.values(found)
}

func (c *conn) setConfig(args []string) {
	command.Require(len(args)%2 == 0, command.ErrSyntax)
	changes := map[string]func(){}
	for pair := range slices.Chunk(args[2:], 2) {
		name, problem := strings.ToLower(pair[0]), ""
		switch s, known := c.s.settings.byName[name]; {
		case !known:
			panic(command.Errorf("ERR Unknown option or number of arguments for CONFIG SET - '%.128s'", pair[0]))
		case changes[name] != nil:
			problem = "duplicate parameter"
		case s.prepare != nil:
			changes[name], problem = s.prepare(c, pair[1])
		case !command.Is(pair[1], s.get(c)):
			problem = "can't set immutable config"
		}
		command.Require(problem == "", command.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - %s", pair[0], problem))
	}
	for _, apply := range changes {
		apply()
	}
	c.OK()
}
