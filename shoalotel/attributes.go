package shoalotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/observe"
	"github.com/shoalcache/shoal/stats"
)

// These are from OpenTelemetry's conventions for database clients.
const (
	keySystem     = attribute.Key("db.system.name")
	keyNamespace  = attribute.Key("db.namespace")
	keyCollection = attribute.Key("db.collection.name")
	keyProcedure  = attribute.Key("db.stored_procedure.name")
	keyOperation  = attribute.Key("db.operation.name")
	keyBatchSize  = attribute.Key("db.operation.batch.size")
	keyErrorType  = attribute.Key("error.type")
)

const (
	keyMember    = attribute.Key("shoal.member")
	keySource    = attribute.Key("shoal.source")
	keyOwner     = attribute.Key("shoal.owner")
	keyKey       = attribute.Key("shoal.key")
	keyHit       = attribute.Key("shoal.hit")
	keyHits      = attribute.Key("shoal.hits")
	keyLeaseWait = attribute.Key("shoal.lease.wait")
	keyLoadWait  = attribute.Key("shoal.load.wait")
	keyShared    = attribute.Key("shoal.load.shared")
)

// identity is the attributes that tell one node from another.
type identity [3]attribute.KeyValue

func identify(s stats.Node) identity {
	return identity{keySystem.String("shoal"), keyNamespace.String(text(s.Cluster)), keyMember.String(text(s.Name))}
}

func (id identity) with(more ...attribute.KeyValue) []attribute.KeyValue {
	return append(id[:], more...)
}

func (id identity) of(c observe.Call) []attribute.KeyValue {
	target := keyCollection
	if c.Kind == observe.Function || c.Kind == observe.Run {
		target = keyProcedure
	}
	return id.with(keyOperation.String(c.Op), target.String(text(c.Target)))
}

// text turns any name into valid UTF-8, which exporters insist on.
func text(name string) string { return stats.Key(name).String() }

// errorType returns the value of error.type, or "" for a success or a miss.
func errorType(err error) string {
	if err == nil || errors.Is(err, shoal.ErrNotFound) {
		return ""
	}
	// An error may match several, so the most telling come first.
	for _, known := range [...]struct {
		err  error
		name string
	}{
		{shoal.ErrUnknownOutcome, "unknown_outcome"}, {shoal.ErrOverloaded, "overloaded"}, {shoal.ErrNoQuorum, "no_quorum"},
		{shoal.ErrNoReplicas, "no_replicas"}, {shoal.ErrClosed, "closed"}, {context.Canceled, "canceled"},
		{shoal.ErrUnavailable, "unavailable"}, {context.DeadlineExceeded, "timeout"}, {shoal.ErrFull, "full"},
		{shoal.ErrTooLarge, "too_large"}, {shoal.ErrDecode, "decode"}, {shoal.ErrWrongType, "wrong_type"},
		{shoal.ErrOverflow, "overflow"}, {shoal.ErrCrossSlot, "cross_slot"}, {shoal.ErrUnknownFunc, "unknown_function"},
		{shoal.ErrUpgrading, "upgrading"},
	} {
		if errors.Is(err, known.err) {
			return known.name
		}
	}
	return "_OTHER"
}
