package shoalotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/shoalcache/shoal/stats"
)

// instrument makes the instrument of a figure.
type instrument func(m metric.Meter, name string, unit, help metric.InstrumentOption) (metric.Float64Observable, error)

func counter(m metric.Meter, name string, unit, help metric.InstrumentOption) (metric.Float64Observable, error) {
	return m.Float64ObservableCounter(name, unit, help)
}

// amount is for what can be summed over the members.
func amount(m metric.Meter, name string, unit, help metric.InstrumentOption) (metric.Float64Observable, error) {
	return m.Float64ObservableUpDownCounter(name, unit, help)
}

func gauge(m metric.Meter, name string, unit, help metric.InstrumentOption) (metric.Float64Observable, error) {
	return m.Float64ObservableGauge(name, unit, help)
}

type emit func(value float64, attrs ...attribute.KeyValue)

// figure is read from a node's Stats. Its name lacks the "shoal.".
type figure struct {
	name       string
	instrument instrument
	unit, help string
	read       func(*stats.Node, emit)
}

type number interface{ int | int64 | uint64 | float64 }

func ofNode[N number](read func(*stats.Node) N) func(*stats.Node, emit) {
	return func(n *stats.Node, emit emit) { emit(float64(read(n))) }
}

func eachCache(read func(*stats.Cache, emit)) func(*stats.Node, emit) {
	return func(n *stats.Node, emit emit) {
		for i := range n.Caches {
			read(&n.Caches[i], func(v float64, attrs ...attribute.KeyValue) {
				emit(v, append(attrs, keyCollection.String(text(n.Caches[i].Name)))...)
			})
		}
	}
}

func ofCache[N number](read func(*stats.Cache) N) func(*stats.Node, emit) {
	return eachCache(func(c *stats.Cache, emit emit) { emit(float64(read(c))) })
}

func ofMessages[N number](read func(*stats.Messages) N) func(*stats.Node, emit) {
	return func(n *stats.Node, emit emit) {
		if n.Messages != nil {
			emit(float64(read(n.Messages)))
		}
	}
}

func ofRedis[N number](read func(*stats.Redis) N) func(*stats.Node, emit) {
	return func(n *stats.Node, emit emit) {
		if n.Redis != nil {
			emit(float64(read(n.Redis)))
		}
	}
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

var figures = []figure{
	{"node.uptime", gauge, "s", "Time since the node started.", ofNode(func(n *stats.Node) float64 { return n.Uptime.Seconds() })},
	{"node.ready", gauge, "1", "1 if the node is ready for traffic.", ofNode(func(n *stats.Node) float64 { return flag(n.Ready) })},
	{"node.has_quorum", gauge, "1", "1 if the node reaches its quorum, or needs none.", ofNode(func(n *stats.Node) float64 { return flag(n.HasQuorum) })},
	{"cluster.members", gauge, "{member}", "Live members that the node knows of.", ofNode(func(n *stats.Node) int { return n.Members })},
	{"cluster.relayed", gauge, "{member}", "Members that the node reaches through another.", ofNode(func(n *stats.Node) int { return len(n.Relayed) })},
	{"cluster.drained", gauge, "{member}", "Members whose slots have been taken away.", ofNode(func(n *stats.Node) int { return len(n.Drained) })},
	{"slot.owned", amount, "{slot}", "Slots that the node owns.", ofNode(func(n *stats.Node) int { return n.Slots.Owned })},
	{"slot.short", amount, "{slot}", "Owned slots with fewer copies in sync than are due.", ofNode(func(n *stats.Node) int { return n.Slots.Short })},
	{"slot.failovers", counter, "{slot}", "Slots taken over from a failed owner.", ofNode(func(n *stats.Node) uint64 { return n.Slots.Failovers })},
	{"slot.lost", counter, "{slot}", "Slots started empty, as no copy was in reach.", ofNode(func(n *stats.Node) uint64 { return n.Slots.Lost })},
	{"replication.lag", gauge, "s", "Age of the oldest write that a replica has yet to acknowledge.", ofNode(func(n *stats.Node) float64 { return n.Replication.Lag.Seconds() })},
	{"call.shed", counter, "{call}", "Calls refused with ErrOverloaded.", ofNode(func(n *stats.Node) uint64 { return n.Shed })},
	{"network.io", counter, "By", "Traffic on links to other members.", func(n *stats.Node, emit emit) {
		const direction = attribute.Key("network.io.direction")
		emit(float64(n.Network.SentBytes), direction.String("transmit"))
		emit(float64(n.Network.ReceivedBytes), direction.String("receive"))
	}},
	{"disk.failing", gauge, "1", "1 while writes are not being saved.", func(n *stats.Node, emit emit) {
		if n.Disk != nil {
			emit(flag(n.Disk.Failing))
		}
	}},

	{"cache.hits", counter, "{hit}", "Reads that found a value.", eachCache(func(c *stats.Cache, emit emit) {
		emit(float64(c.Hits.Owned), keySource.String("owned"))
		emit(float64(c.Hits.Near), keySource.String("near"))
		emit(float64(c.Hits.Replica), keySource.String("replica"))
		emit(float64(c.Hits.Remote), keySource.String("remote"))
	})},
	{"cache.misses", counter, "{miss}", "Reads that found no value.", ofCache(func(c *stats.Cache) uint64 { return c.Misses })},
	{"cache.writes", counter, "{key}", "Keys written.", ofCache(func(c *stats.Cache) uint64 { return c.Writes })},
	{"cache.deletes", counter, "{key}", "Keys deleted.", ofCache(func(c *stats.Cache) uint64 { return c.Deletes })},
	{"cache.evictions", counter, "{entry}", "Entries removed to make room.", ofCache(func(c *stats.Cache) uint64 { return c.Evictions })},
	{"cache.expiries", counter, "{entry}", "Entries removed after their deadline.", ofCache(func(c *stats.Cache) uint64 { return c.Expiries })},
	{"cache.entry.count", amount, "{entry}", "Entries held, near and replica copies included.", ofCache(func(c *stats.Cache) int { return c.Entries })},
	{"cache.memory.usage", amount, "By", "Bytes charged against the budget.", ofCache(func(c *stats.Cache) int64 { return c.Bytes })},
	{"cache.memory.limit", amount, "By", "The budget.", ofCache(func(c *stats.Cache) int64 { return c.MaxBytes })},

	{"subscription.count", amount, "{subscription}", "Subscriptions and watchers on the node.", ofMessages(func(m *stats.Messages) int { return m.Subscriptions })},
	{"subscription.gaps", counter, "{gap}", "Gaps given to them.", ofMessages(func(m *stats.Messages) uint64 { return m.Gaps })},
	{"redis.connection.count", amount, "{connection}", "Open connections of Redis clients.", ofRedis(func(r *stats.Redis) int { return r.Clients })},
	{"redis.connection.refused", counter, "{connection}", "Connections of Redis clients that were turned away.", ofRedis(func(r *stats.Redis) uint64 { return r.Refused })},
	{"redis.commands", counter, "{command}", "Commands received from Redis clients.", ofRedis(func(r *stats.Redis) uint64 { return r.Commands })},
	{"region.lag", gauge, "s", "Age of the oldest change that a region has yet to acknowledge.", func(n *stats.Node, emit emit) {
		for _, r := range n.Regions {
			emit(r.Lag.Seconds(), attribute.String("shoal.region", text(r.Name)))
		}
	}},
}

// registerFigures has each collection of metrics take one snapshot.
func registerFigures(m metric.Meter, node identity, read func() stats.Node) (metric.Registration, error) {
	instruments, all := make([]metric.Float64Observable, len(figures)), make([]metric.Observable, len(figures))
	errs := make([]error, len(figures))
	for i, f := range figures {
		instruments[i], errs[i] = f.instrument(m, "shoal."+f.name, metric.WithUnit(f.unit), metric.WithDescription(f.help))
		all[i] = instruments[i]
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	return m.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		s := read()
		for i, f := range figures {
			f.read(&s, func(v float64, attrs ...attribute.KeyValue) {
				o.ObserveFloat64(instruments[i], v, metric.WithAttributes(node.with(attrs...)...))
			})
		}
		return nil
	}, all...)
}
