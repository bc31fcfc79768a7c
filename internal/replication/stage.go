package replication

import "github.com/shoalcache/shoal/internal/proto"

// Stage holds a snapshot, and the log beside it, until it is whole. Meanwhile the
// replica keeps the copy that it is to replace, which has every write that waited
// for this replica, and can be promoted if the owner dies.
type Stage struct {
	records []proto.Record
	bytes   int64
}

// Add keeps a record, and reports whether the stage must now be applied: because
// the snapshot is whole, or because it has outgrown limit bytes.
func (s *Stage) Add(rec *proto.Record, limit int64) (due bool) {
	rec.CloneKeys()
	s.records, s.bytes = append(s.records, *rec), s.bytes+rec.Size()
	return rec.Kind == proto.RecordEnd || s.bytes > limit
}

// Records returns what was added, in order.
func (s *Stage) Records() []proto.Record { return s.records }
