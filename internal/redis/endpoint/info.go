package endpoint

import (
	"context"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/stats"
)

// report is lines of names and values.
type report struct{ strings.Builder }

func (r *report) add(pairs ...any) {
	for pair := range slices.Chunk(pairs, 2) {
		if set, ok := pair[1].(bool); ok {
			pair[1] = map[bool]int{true: 1}[set]
		}
		fmt.Fprintf(&r.Builder, "%v:%v\r\n", pair[0], pair[1])
	}
}

func (s *Server) defineInfo() {
	def := s.definer("server")
	s.define(&command.Spec{Name: "info", Arity: -1, Group: "server",
		Summary: "Has only real figures. Those of memory and hits are the selected cache's, on this node."}, (*conn).info)
	def("lolwut", -1, command.ReadOnly|command.Fast, func(c *conn, _ []string) { c.Verbatim("><>  ><>\n  ><>  ><>  shoal, as Redis ver. " + version + "\n") })
	def("memory|stats", 2, 0, func(c *conn, _ []string) {
		cache := c.cacheStats()
		c.values(fields{"clients.normal", s.budget.used.Load(), "keys.count", cache.Entries, "dataset.bytes", cache.Bytes})
	})
	def("lastsave", 1, command.Fast, func(c *conn, _ []string) {
		last := s.started.Unix() // as in a Redis that has never saved
		if disk := s.engine.Stats().Disk; disk != nil {
			last = max(last, disk.LastSnapshot.Unix())
		}
		c.Int64(last)
	})
	def("save", 1, command.Admin|command.NoScript, func(c *conn, _ []string) {
		s.beginSaving()
		defer s.saving.Store(false)
		command.Must(s.engine.Snapshot(c.ctx))
		c.OK()
	})
	def("bgsave", -1, command.Admin|command.NoScript, func(c *conn, args []string) {
		command.Require(len(args) == 1 || len(args) == 2 && command.Is(args[1], "schedule"), command.ErrSyntax)
		s.saveLater()
		c.Status("Background saving started")
	})
	def("bgrewriteaof", 1, command.Admin|command.NoScript, func(c *conn, _ []string) {
		s.saveLater()
		c.Status("Background append only file rewriting started")
	})
}

func (s *Server) disk() *stats.Disk {
	disk := s.engine.Stats().Disk
	command.Require(disk != nil, "ERR this node has no directory to save to; set Config.Dir, or --dir")
	return disk
}

func (s *Server) beginSaving() {
	s.disk()
	command.Require(!s.saving.Swap(true), "ERR Background save already in progress")
}

func (s *Server) saveLater() {
	s.beginSaving()
	s.workers.Go(func() {
		defer s.saving.Store(false)
		_ = s.engine.Snapshot(s.stopping) // INFO shows a failure
	})
}

func (c *conn) info(args []string) {
	asked := func(names ...string) bool {
		return slices.ContainsFunc(args[1:], func(arg string) bool { return slices.Contains(names, strings.ToLower(arg)) })
	}
	node := c.s.engine.Stats()
	var r report
	for _, section := range []struct {
		name  string
		write func(*report, *stats.Node)
	}{
		{"Server", c.infoServer}, {"Clients", c.infoClients}, {"Memory", c.infoMemory}, {"Persistence", c.infoPersistence}, {"Stats", c.infoStats},
		{"Replication", func(r *report, _ *stats.Node) { r.add("role", "master", "connected_slaves", 0) }},
		{"CPU", infoCPU}, {"Modules", func(*report, *stats.Node) {}}, {"Commandstats", c.infoCommands}, {"Errorstats", c.infoErrors},
		{"Cluster", func(r *report, _ *stats.Node) { r.add("cluster_enabled", 1) }},
		{"Shoal", infoShoal}, {"Keyspace", c.infoKeyspace},
	} {
		if asked(strings.ToLower(section.name), "all", "everything") || section.name != "Commandstats" && (len(args) == 1 || asked("default")) {
			if r.Len() > 0 {
				r.WriteString("\r\n")
			}
			r.WriteString("# " + section.name + "\r\n")
			section.write(&r, &node)
		}
	}
	c.Verbatim(r.String())
}

func (c *conn) local() address {
	at, _ := parseAddress(addrText(c.raw.LocalAddr()))
	return at
}

func (c *conn) infoServer(r *report, _ *stats.Node) {
	up := int64(c.s.uptime() / time.Second)
	r.add("redis_version", version, "redis_mode", "cluster", "server_name", "shoal", "os", runtime.GOOS+" "+runtime.GOARCH, "arch_bits", strconv.IntSize,
		"process_id", os.Getpid(), "run_id", c.s.runID, "tcp_port", c.local().port, "server_time_usec", time.Now().UnixMicro(),
		"uptime_in_seconds", up, "uptime_in_days", up/(24*60*60))
}

func (c *conn) infoClients(r *report, _ *stats.Node) {
	s := c.s
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	r.add("connected_clients", s.counts.clients.Load(), "maxclients", s.settings.maxClients.Load(), "blocked_clients", s.counts.blocked.Load(),
		"tracking_clients", len(s.events.tracked.readers))
}

func human(bytes int64) string {
	for i, unit := range []string{"G", "M", "K"} {
		if size := int64(1) << (30 - 10*i); bytes >= size {
			return fmt.Sprintf("%.2f%s", float64(bytes)/float64(size), unit)
		}
	}
	return fmt.Sprintf("%dB", bytes)
}

func (c *conn) infoMemory(r *report, _ *stats.Node) {
	cache := c.cacheStats()
	r.add("used_memory", cache.Bytes, "used_memory_human", human(cache.Bytes), "maxmemory", cache.MaxBytes, "maxmemory_human", human(cache.MaxBytes),
		"maxmemory_policy", policyName(cache), "mem_clients_normal", c.s.budget.used.Load())
}

func (c *conn) infoPersistence(r *report, node *stats.Node) {
	r.add("loading", c.s.loading(), "rdb_bgsave_in_progress", c.s.saving.Load(), "aof_enabled", node.Disk != nil)
	if d := node.Disk; d != nil {
		status := map[bool]string{false: "ok", true: "err"}[d.Failing]
		r.add("rdb_last_bgsave_status", status, "aof_last_write_status", status, "aof_current_size", d.LogBytes+d.SnapshotBytes, "rdb_saves", d.Snapshots)
		if !d.LastSnapshot.IsZero() {
			r.add("rdb_last_save_time", d.LastSnapshot.Unix())
		}
	}
}

// counter is a figure that CONFIG RESETSTAT starts afresh.
type counter struct {
	name  string
	cache string // whose it is, if not the server's
	value int64
}

func (c *conn) counters(caches ...stats.Cache) []counter {
	n := c.s.counts
	c.tally.report(c)
	all := []counter{
		{"total_connections_received", "", n.accepted.Load()}, {"total_commands_processed", "", n.commands.Load()},
		{"total_net_input_bytes", "", n.read.Load()}, {"total_net_output_bytes", "", n.written.Load()},
		{"rejected_connections", "", n.refused.Load()}, {"evicted_clients", "", n.dropped.Load()},
	}
	for _, cache := range caches {
		all = append(all, counter{"expired_keys", cache.Name, int64(cache.Expiries)}, counter{"evicted_keys", cache.Name, int64(cache.Evictions)},
			counter{"keyspace_hits", cache.Name, int64(cache.Hits.Total())}, counter{"keyspace_misses", cache.Name, int64(cache.Misses)})
	}
	return all
}

func (c *conn) resetStats([]string) {
	n, all := c.s.counts, c.counters(c.s.engine.Stats().Caches...)
	for _, e := range c.s.entries {
		e.calls.Store(0)
		e.failed.Store(0)
		e.rejected.Store(0)
		e.nanos.Store(0)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.errors, n.failed, n.baseline = nil, 0, map[string]int64{}
	for _, k := range all {
		n.baseline[k.name+k.cache] = k.value
	}
	c.OK()
}

func (c *conn) infoStats(r *report, _ *stats.Node) {
	s, all := c.s, c.counters(c.cacheStats())
	r.add("pubsub_channels", len(s.subscribed(channels, c.db)), "pubsub_patterns", len(s.subscribed(patterns, c.db)),
		"pubsubshard_channels", len(s.subscribed(shardChannels, c.db)))
	s.events.mu.Lock()
	r.add("tracking_total_keys", len(s.events.tracked.byKey))
	s.events.mu.Unlock()
	s.counts.mu.Lock()
	defer s.counts.mu.Unlock()
	for _, k := range all {
		r.add(k.name, k.value-s.counts.baseline[k.name+k.cache])
	}
	r.add("total_error_replies", s.counts.failed)
}

func (c *conn) infoCommands(r *report, _ *stats.Node) {
	c.tally.report(c)
	for _, spec := range c.s.allCommands() {
		e := c.s.entries[spec]
		if calls, rejected, micros := e.calls.Load(), e.rejected.Load(), e.nanos.Load()/1000; calls+rejected > 0 {
			r.add("cmdstat_"+e.Name, fmt.Sprintf("calls=%d,usec=%d,usec_per_call=%.2f,rejected_calls=%d,failed_calls=%d",
				calls, micros, float64(micros)/float64(max(calls, 1)), rejected, e.failed.Load()))
		}
	}
}

func (c *conn) infoErrors(r *report, _ *stats.Node) {
	n := c.s.counts
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, code := range slices.Sorted(maps.Keys(n.errors)) {
		r.add("errorstat_"+word(code), fmt.Sprint("count=", n.errors[code]))
	}
}

// infoCPU is about the whole process.
func infoCPU(r *report, _ *stats.Node) {
	if system, user, ok := processorTime(); ok {
		r.add("used_cpu_sys", fmt.Sprintf("%.6f", system.Seconds()), "used_cpu_user", fmt.Sprintf("%.6f", user.Seconds()))
	}
}

func infoShoal(r *report, node *stats.Node) {
	r.add("shoal_node", word(node.Name), "shoal_cluster", word(node.Cluster), "shoal_ready", node.Ready, "shoal_members", node.Members,
		"shoal_slots_owned", node.Slots.Owned, "shoal_slots_replicated", node.Slots.Replicated, "shoal_slots_short", node.Slots.Short)
}

// infoKeyspace leaves the count out if it is slow to come, since INFO is how an operator looks at a cluster in trouble.
func (c *conn) infoKeyspace(r *report, _ *stats.Node) {
	ctx, cancel := context.WithTimeout(c.ctx, briefly)
	defer cancel()
	if c.data.DB != nil && !c.s.loading() {
		if keys, err := c.s.router.Len(ctx, c.data.DB); err == nil && keys > 0 {
			r.add("db"+word(c.db.label()), fmt.Sprint("keys=", keys))
		}
	}
}
