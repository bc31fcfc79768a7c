package shoalprom

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/shoalcache/shoal/stats"
)

const (
	counter = prometheus.CounterValue
	gauge   = prometheus.GaugeValue
)

// figure is a number that can be read from a T. Its name lacks the "shoal_".
type figure[T any] struct {
	name string
	kind prometheus.ValueType
	help string
	read func(*T) float64
}

var nodeFigures = []figure[stats.Node]{
	{"uptime_seconds", gauge, "Time since the node started.",
		func(n *stats.Node) float64 { return n.Uptime.Seconds() }},
	{"ready", gauge, "1 if the node is ready for traffic.",
		func(n *stats.Node) float64 { return flag(n.Ready) }},
	{"has_quorum", gauge, "1 if the node reaches its quorum, or needs none.",
		func(n *stats.Node) float64 { return flag(n.HasQuorum) }},
	{"quorum", gauge, "Members that the node must reach in order to serve, itself included.",
		func(n *stats.Node) float64 { return float64(n.Quorum) }},
	{"leaving", gauge, "1 while the node hands its slots over to shut down.",
		func(n *stats.Node) float64 { return flag(n.Leaving) }},
	{"coordinator", gauge, "1 on the node that places the cluster's slots.",
		func(n *stats.Node) float64 { return flag(n.Coordinator) }},
	{"members", gauge, "Live members that the node knows of, itself included.",
		func(n *stats.Node) float64 { return float64(n.Members) }},
	{"copies", gauge, "Copies that each slot should have, given enough members.",
		func(n *stats.Node) float64 { return float64(n.Copies) }},
	{"members_lost_total", counter, "Members that went with no goodbye.",
		func(n *stats.Node) float64 { return float64(n.MembersLost) }},
	{"members_outdated", gauge, "Members whose release speaks only an earlier protocol.",
		func(n *stats.Node) float64 { return float64(len(n.Outdated)) }},
	{"seeds_rejecting", gauge, "Seeds that refuse the node for its secret or its cluster's name.",
		func(n *stats.Node) float64 { return float64(len(n.Rejections)) }},
	{"members_relayed", gauge, "Members that the node is cut off from, and reaches through another.",
		func(n *stats.Node) float64 { return float64(len(n.Relayed)) }},
	{"members_drained", gauge, "Members whose slots have been taken away because they are slow.",
		func(n *stats.Node) float64 { return float64(len(n.Drained)) }},
	{"settings_differing", gauge, "Settings of caches on which other members differ from the node, counted for each member.",
		func(n *stats.Node) float64 { return float64(len(n.Differences)) }},
	{"slots_owned", gauge, "Slots that the node owns.",
		func(n *stats.Node) float64 { return float64(n.Slots.Owned) }},
	{"slots_replicated", gauge, "Slots that the node holds for another owner.",
		func(n *stats.Node) float64 { return float64(n.Slots.Replicated) }},
	{"slots_short", gauge, "Owned slots with fewer copies in sync than are due.",
		func(n *stats.Node) float64 { return float64(n.Slots.Short) }},
	{"slots_refusing", gauge, "Owned slots that refuse writes because MinReplicas is not met.",
		func(n *stats.Node) float64 { return float64(n.Slots.Refusing) }},
	{"slots_moving", gauge, "Owned slots on their way to another member.",
		func(n *stats.Node) float64 { return float64(n.Slots.Moving) }},
	{"slot_moves_total", counter, "Slots handed over to another member.",
		func(n *stats.Node) float64 { return float64(n.Slots.Moves) }},
	{"slot_failovers_total", counter, "Slots taken over from a failed owner.",
		func(n *stats.Node) float64 { return float64(n.Slots.Failovers) }},
	{"slot_merges_total", counter, "Slots merged with a copy from across a partition.",
		func(n *stats.Node) float64 { return float64(n.Slots.Merges) }},
	{"slots_lost_total", counter, "Slots started empty, as no copy was in reach.",
		func(n *stats.Node) float64 { return float64(n.Slots.Lost) }},
	{"replication_lag_seconds", gauge, "Age of the oldest write that a replica has yet to acknowledge.",
		func(n *stats.Node) float64 { return n.Replication.Lag.Seconds() }},
	{"replication_backlog_bytes", gauge, "Log kept in memory for replicas to catch up from.",
		func(n *stats.Node) float64 { return float64(n.Replication.BacklogBytes) }},
	{"replication_full_syncs_total", counter, "Replication streams begun with a snapshot.",
		func(n *stats.Node) float64 { return float64(n.Replication.FullSyncs) }},
	{"replication_partial_syncs_total", counter, "Replication streams resumed from the backlog.",
		func(n *stats.Node) float64 { return float64(n.Replication.PartialSyncs) }},
	{"network_sent_bytes_total", counter, "Bytes sent on links to other members.",
		func(n *stats.Node) float64 { return float64(n.Network.SentBytes) }},
	{"network_received_bytes_total", counter, "Bytes received on links to other members.",
		func(n *stats.Node) float64 { return float64(n.Network.ReceivedBytes) }},
	{"shed_calls_total", counter, "Calls that were refused with ErrOverloaded.",
		func(n *stats.Node) float64 { return float64(n.Shed) }},
	{"slow_operations_total", counter, "Calls that took 10 ms or more, and loads that took 1 s or more.",
		func(n *stats.Node) float64 { return float64(n.SlowOpsTotal) }},
}

var executorFigures = []figure[stats.Executor]{
	{"executor_busy_ratio", gauge, "Share of recent time that a shard's executor spent working.",
		func(e *stats.Executor) float64 { return e.Busy }},
	{"executor_queue_length", gauge, "Tasks waiting for a shard's executor.",
		func(e *stats.Executor) float64 { return float64(e.Queue) }},
}

var diskFigures = []figure[stats.Disk]{
	{"disk_log_bytes", gauge, "Size of the log on disk.",
		func(d *stats.Disk) float64 { return float64(d.LogBytes) }},
	{"disk_snapshot_bytes", gauge, "Size of the last snapshot.",
		func(d *stats.Disk) float64 { return float64(d.SnapshotBytes) }},
	{"disk_snapshots_total", counter, "Snapshots completed.",
		func(d *stats.Disk) float64 { return float64(d.Snapshots) }},
	{"disk_syncs_total", counter, "Calls to fsync.",
		func(d *stats.Disk) float64 { return float64(d.Syncs) }},
	{"disk_errors_total", counter, "Failed writes and syncs.",
		func(d *stats.Disk) float64 { return float64(d.Errors) }},
	{"disk_last_snapshot_timestamp_seconds", gauge, "Unix time of the last snapshot, or 0.",
		func(d *stats.Disk) float64 { return lastSnapshot(d) }},
	{"disk_last_snapshot_duration_seconds", gauge, "Time taken by the last snapshot.",
		func(d *stats.Disk) float64 { return d.LastSnapshotTook.Seconds() }},
	{"disk_failing", gauge, "1 while writes are not being saved.",
		func(d *stats.Disk) float64 { return flag(d.Failing) }},
	{"disk_damaged", gauge, "1 if damaged files were set aside at start.",
		func(d *stats.Disk) float64 { return flag(d.Damaged) }},
}

var messageFigures = []figure[stats.Messages]{
	{"subscriptions", gauge, "Subscriptions and watchers on the node.",
		func(m *stats.Messages) float64 { return float64(m.Subscriptions) }},
	{"messages_published_total", counter, "Messages of the topics that the node owns.",
		func(m *stats.Messages) float64 { return float64(m.Published) }},
	{"subscription_gaps_total", counter, "Gaps given to the node's subscribers in place of what they missed.",
		func(m *stats.Messages) float64 { return float64(m.Gaps) }},
}

var redisFigures = []figure[stats.Redis]{
	{"redis_clients", gauge, "Open connections of Redis clients.",
		func(r *stats.Redis) float64 { return float64(r.Clients) }},
	{"redis_commands_total", counter, "Commands received from Redis clients.",
		func(r *stats.Redis) float64 { return float64(r.Commands) }},
	{"redis_refused_connections_total", counter, "Connections of Redis clients that were turned away.",
		func(r *stats.Redis) float64 { return float64(r.Refused) }},
}

var regionFigures = []figure[stats.Region]{
	{"region_connected", gauge, "1 if the node has a link to the region.",
		func(r *stats.Region) float64 { return flag(r.Connected) }},
	{"region_lag_seconds", gauge, "Age of the oldest change that the region has yet to acknowledge.",
		func(r *stats.Region) float64 { return r.Lag.Seconds() }},
	{"region_backlog_bytes", gauge, "Changes kept until the region acknowledges them.",
		func(r *stats.Region) float64 { return float64(r.BacklogBytes) }},
	{"region_resyncs_total", counter, "Times that the stream to the region began afresh.",
		func(r *stats.Region) float64 { return float64(r.Resyncs) }},
}

var cacheFigures = []figure[stats.Cache]{
	{"cache_misses_total", counter, "Reads that found no value.",
		func(c *stats.Cache) float64 { return float64(c.Misses) }},
	{"cache_writes_total", counter, "Keys written.",
		func(c *stats.Cache) float64 { return float64(c.Writes) }},
	{"cache_deletes_total", counter, "Keys deleted.",
		func(c *stats.Cache) float64 { return float64(c.Deletes) }},
	{"cache_loads_total", counter, "Calls to a loader.",
		func(c *stats.Cache) float64 { return float64(c.Loads) }},
	{"cache_load_errors_total", counter, "Calls to a loader that failed.",
		func(c *stats.Cache) float64 { return float64(c.LoadErrors) }},
	{"cache_loads_saved_total", counter, "Misses answered by another caller's load.",
		func(c *stats.Cache) float64 { return float64(c.LoadsSaved) }},
	{"cache_stale_answers_total", counter, "Answers given past their TTL.",
		func(c *stats.Cache) float64 { return float64(c.Stale) }},
	{"cache_early_refreshes_total", counter, "Loads begun ahead of a deadline.",
		func(c *stats.Cache) float64 { return float64(c.EarlyRefreshes) }},
	{"cache_evictions_total", counter, "Entries removed to make room.",
		func(c *stats.Cache) float64 { return float64(c.Evictions) }},
	{"cache_expiries_total", counter, "Entries removed after their deadline.",
		func(c *stats.Cache) float64 { return float64(c.Expiries) }},
	{"cache_revocations_total", counter, "Near copies called back before a write.",
		func(c *stats.Cache) float64 { return float64(c.Revocations) }},
	{"cache_full_errors_total", counter, "Writes refused with ErrFull.",
		func(c *stats.Cache) float64 { return float64(c.Full) }},
	{"cache_rejected_total", counter, "Values not stored: too large, refused by the codec, or loaded and refused.",
		func(c *stats.Cache) float64 { return float64(c.Rejected) }},
	{"cache_entries", gauge, "Entries held, near and replica copies included.",
		func(c *stats.Cache) float64 { return float64(c.Entries) }},
	{"cache_near_entries", gauge, "Copies of other members' hot keys.",
		func(c *stats.Cache) float64 { return float64(c.NearEntries) }},
	{"cache_replica_entries", gauge, "Entries held for other owners.",
		func(c *stats.Cache) float64 { return float64(c.ReplicaEntries) }},
	{"cache_max_entries", gauge, "Limit on entries, or 0 for none.",
		func(c *stats.Cache) float64 { return float64(c.MaxEntries) }},
	{"cache_used_bytes", gauge, "Bytes charged against the budget.",
		func(c *stats.Cache) float64 { return float64(c.Bytes) }},
	{"cache_max_bytes", gauge, "The budget.",
		func(c *stats.Cache) float64 { return float64(c.MaxBytes) }},
	{"cache_hottest_key_hits_per_second", gauge, "Estimated recent rate of hits on the hottest key.",
		func(c *stats.Cache) float64 { return first(c.HotKeys).Rate }},
	{"cache_largest_key_bytes", gauge, "Size of the largest entry known.",
		func(c *stats.Cache) float64 { return float64(first(c.BigKeys).Bytes) }},
	{"cache_largest_collection_bytes", gauge, "Size of the largest collection known.",
		func(c *stats.Cache) float64 { return float64(first(c.Collections).Bytes) }},
	{"cache_waiters", gauge, "Calls that wait for an element of a collection.",
		func(c *stats.Cache) float64 { return float64(c.Waiters) }},
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

func first[T any](list []T) (head T) {
	if len(list) > 0 {
		head = list[0]
	}
	return head
}

func lastSnapshot(d *stats.Disk) float64 {
	if d.LastSnapshot.IsZero() {
		return 0
	}
	return float64(d.LastSnapshot.UnixMilli()) / 1000
}
