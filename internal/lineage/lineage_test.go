package lineage_test

import (
	"hash/fnv"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/replicate"
)

func idOf(text string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(text))
	return h.Sum64()
}

// play returns the copy that a script describes. It begins as the owner of a
// range with ten writes. Scripts that begin alike share those timelines.
//
//	5          that many writes
//	evict      a record that is not a write
//	replica    it is not the owner
//	failover   it takes over as a replica
//	merge      it absorbs another history
//	disk       it has been read from disk
//	recover    that copy takes over
//	idle       its last write was an hour ago
//	afresh     it starts empty instead, standing in for epoch 3
//	unknown    the same, by a node that never knew the range
//	stranger   it starts empty in another cluster
func play(script string) lineage.Copy {
	c := lineage.Copy{Owner: true, Age: time.Minute}
	p := &c.Position
	found := func(name string, origin lineage.Origin, replaces uint32) {
		h := lineage.Found(idOf(name), origin, replaces)
		*p = lineage.Position{History: h, Offset: h.Current().Start}
	}
	found("first", lineage.Origin{Family: 1}, 0)
	causes := map[string]lineage.Cause{"failover": lineage.Failover, "merge": lineage.Merge, "recover": lineage.Recovery}
	past := ""
	for word := range strings.FieldsSeq("10 " + script) {
		past += " " + word
		switch word {
		case "evict":
			p.Offset++
		case "replica":
			c.Owner = false
		case "disk":
			c.Owner, c.Recovered = false, true
		case "idle":
			c.Idle = time.Hour
		case "failover", "merge", "recover":
			l := lineage.Timeline{ID: idOf(past), Cause: causes[word], Fork: p.Offset, Writes: p.Writes, Start: replicate.FirstOf(p.Offset.Epoch() + 1)}
			p.History, p.Offset, c.Owner, c.Recovered = p.History.Extend(l), l.Start, true, false
		case "afresh":
			found(past, lineage.Origin{Family: 1, Depth: 1}, 3)
		case "unknown":
			found(past, lineage.Origin{Family: 1, Depth: lineage.UnknownDepth}, 0)
		case "stranger":
			found(past, lineage.Origin{Family: 2}, 0)
		default:
			n, err := strconv.ParseUint(word, 10, 64)
			if err != nil {
				panic(err)
			}
			p.Offset, p.Writes = p.Offset+replicate.Offset(n), p.Writes+n
		}
	}
	return c
}

func TestWhichCopyGoesOnAndWhatTheOtherOwes(t *testing.T) {
	first := replicate.FirstOf(1)
	fork := first + 10
	sinceFork := &lineage.Divergence{Since: fork}
	for name, c := range map[string]struct {
		base, loser string
		d           *lineage.Divergence
	}{
		"the replica that is further on":     {"replica 2", "replica 1", nil},
		"an owner before its equal":          {"", "replica", nil},
		"writes count, and evictions do not": {"failover 1", "evict evict evict", nil},
		"the side that wrote more":           {"failover 9", "3", sinceFork},
		"even if it is the old owner":        {"9", "failover 3", sinceFork},
		"the successor of a paused owner":    {"failover 1", "50 idle", &lineage.Divergence{Since: fork, Older: true}},
		"a replica that was merely ahead":    {"failover 9", "replica 2", &lineage.Divergence{Since: fork, Tail: first}},
		"nothing is owed before a takeover":  {"failover 9", "evict failover 3", &lineage.Divergence{Since: fork + 1}},
		"a third side after a merge":         {"5 merge 1", "failover 2", sinceFork},
		"which may have written in between":  {"5 merge", "failover 2 idle", sinceFork},

		"a live cluster over an old disk":            {"failover 1", "50 disk", nil},
		"a live cluster over one that was written":   {"1", "recover 50", sinceFork},
		"the longer of two disks":                    {"2 disk", "1 disk", nil},
		"the disk of a later epoch":                  {"failover 1 disk", "50 disk", nil},
		"the disk that has writes":                   {"1 disk", "failover disk", nil},
		"a newer disk over an old one that is up":    {"1 disk", "recover 50", sinceFork},
		"however often that restarts":                {"1 disk", "recover 50 recover 50 recover", sinceFork},
		"and though it has a tail of its own":        {"failover 1 disk", "2 recover 50 recover recover", &lineage.Divergence{Since: fork + 2}},
		"a side that went on, and restarted since":   {"failover recover 5 disk", "2 disk", nil},
		"of two equal disks, the one saved to since": {"evict recover 1 disk", "recover 50", sinceFork},
		"of two equal disks, the one in use":         {"recover 1", "disk", nil},

		"a copy with a past over one that began empty": {"", "afresh 50", &lineage.Divergence{}},
		"a disk over a newcomer's stand-in":            {"disk", "unknown 50", &lineage.Divergence{}},
		"a stand-in over a disk that was already old":  {"afresh", "disk", nil},
		"but not over the disk that it stood in for":   {"failover failover disk", "afresh 50", &lineage.Divergence{}},
		"the warmer of two clusters":                   {"", "stranger 50", &lineage.Divergence{}},
	} {
		t.Run(name, func(t *testing.T) {
			j := lineage.Judge{Warmth: map[uint64]int{1: 100, 2: 50}, Slack: time.Second}
			base, loser := play(c.base), play(c.loser)
			require.Equal(t, 0, j.Base([]lineage.Copy{base, loser}))
			require.Equal(t, 1, j.Base([]lineage.Copy{loser, base, loser}))
			d, owes := j.Diverged(base, loser)
			require.Equal(t, c.d != nil, owes)
			if owes {
				require.Equal(t, *c.d, d)
			}
		})
	}
}

func TestOnlyAQuorumOrdersAPausedOwnerBeforeSeveralLines(t *testing.T) {
	copies := []lineage.Copy{play("50 idle"), play("failover 1 failover 1")}
	require.Equal(t, 0, lineage.Judge{}.Base(copies))
	require.Equal(t, 1, lineage.Judge{Exclusive: true}.Base(copies))
	require.Equal(t, 0, lineage.Judge{Exclusive: true, Slack: time.Hour}.Base(copies))
}

func TestHowTwoPositionsAreRelated(t *testing.T) {
	for _, c := range []struct {
		p, q           string
		prefix, within bool
	}{
		{"", "", true, true},
		{"", "1", true, true},
		{"1", "", false, false},
		{"evict", "", false, true},
		{"", "failover 1", true, true},
		{"1", "failover 5", false, false},
		{"failover", "", false, true},
		{"failover 1", "failover 2 merge", true, true},
		{"failover 1", "recover 2", false, false},
		{"afresh", "", false, true},
		{"afresh 1", "", false, false},
	} {
		p, q := play(c.p).Position, play(c.q).Position
		require.Equal(t, c.prefix, p.PrefixOf(q), "%q is a prefix of %q", c.p, c.q)
		require.Equal(t, c.within, p.Within(q), "%q is within %q", c.p, c.q)
	}
}

func TestALongHistoryIsBoundedAndStillBeatsItsAncestor(t *testing.T) {
	old, long := play("50 disk"), play(strings.Repeat("failover 1 ", 40))
	require.Len(t, long.Position.History.Timelines, 16)
	require.Equal(t, 1, lineage.Judge{}.Base([]lineage.Copy{old, long}))
	require.False(t, old.Position.PrefixOf(long.Position))
}

func TestExtendLeavesTheHistoryItCameFromAlone(t *testing.T) {
	h := play("failover failover").Position.History
	a, b := h.Extend(lineage.Timeline{ID: 1}), h.Extend(lineage.Timeline{ID: 2})
	require.Equal(t, uint64(1), a.Current().ID)
	require.Equal(t, uint64(2), b.Current().ID)
	require.Len(t, h.Timelines, 3)
}
