package mesh

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
)

// script plays events to the state of member 1.
type script struct {
	*state
	now    clock.Time
	roster *roster
	chatty map[ID]bool // members that are heard at every tick
}

func member(id ID) Member {
	return Member{ID: id, Name: id.String(), Addr: fmt.Sprintf("10.0.%d.%d:1", id/256, id%256)}
}

// newScript starts with the given members linked, under serial 1.
func newScript(quorum int, linked ...ID) *script {
	s := &script{state: newState(member(1), failAfter, quorum), now: 1e9, chatty: map[ID]bool{}}
	s.roster = s.review()
	s.jump(0)
	for _, id := range linked {
		s.linked(s.now, member(id), 1)
		s.pong(id, 1, s.now)
	}
	s.step()
	return s
}

func (s *script) step() effects {
	out := s.settle(s.now, s.roster)
	if out.roster != nil {
		s.roster = out.roster
	}
	return out
}

// jump lets d pass with no tick, and then ticks.
func (s *script) jump(d time.Duration) {
	s.now = s.now.Add(d)
	s.tick(s.now, func(id ID) clock.Time {
		if s.chatty[id] {
			return s.now
		}
		return 0
	})
	s.step()
}

func (s *script) run(d time.Duration) {
	for range d / tick {
		s.jump(tick)
	}
}

func (s *script) view() (ids []ID) {
	s.step()
	for _, m := range s.roster.members {
		ids = append(ids, m.ID)
	}
	return ids
}

func (s *script) hear(from ID, sure bool, ids ...ID) {
	r := report{Full: true}
	for _, id := range ids {
		r.Reached = append(r.Reached, sighting{member(id), sure})
	}
	s.reported(s.now, from, 1, r)
	s.step()
}

func (s *script) due() []string {
	addrs, _ := s.dials(s.now)
	return addrs
}

func TestOfCrossedDialsTheFirstWinsUnlessItHasGoneQuiet(t *testing.T) {
	s := newScript(0)
	first, ok := s.choose(s.now, 2, 0)
	require.True(t, ok && s.linked(s.now, member(2), first))
	_, ok = s.choose(s.now.Add(failAfter/4-1), 2, 0)
	assert.False(t, ok)
	second, ok := s.choose(s.now.Add(failAfter/4), 2, s.now)
	require.True(t, ok && s.linked(s.now, member(2), second))

	assert.False(t, s.linked(s.now, member(2), first), "a choice that was overtaken")
	s.unlinked(s.now, 2, first, s.now)
	assert.True(t, s.current(2, second), "the end of the old link")
}

func TestARefusalFromBeforeALinkProvesNothing(t *testing.T) {
	s, at := newScript(0), member(2).Addr
	s.hint(s.now, 2, at)
	require.Equal(t, []string{at}, s.due())
	s.linked(s.now, member(2), 1)
	s.unlinked(s.now, 2, 1, s.now)
	s.dialed(s.now, at, outcome{refused: true})
	assert.Equal(t, []ID{1, 2}, s.view())

	require.Equal(t, []string{at}, s.due())
	s.dialed(s.now, at, outcome{refused: true})
	assert.Equal(t, []ID{1}, s.view())
}

func TestLinksThatKeepBreakingAreRedialledWithADelay(t *testing.T) {
	s := newScript(0)
	for serial := uint64(1); serial < 20; serial++ {
		s.linked(s.now, member(2), serial)
		s.unlinked(s.now, 2, serial, s.now)
	}
	addrs, next := s.dials(s.now)
	assert.Empty(t, addrs)
	assert.Equal(t, 100*time.Millisecond, next.Sub(s.now))
}

func TestANewcomerIsAliveOnAReportButIsNotReportedOn(t *testing.T) {
	s := newScript(0, 2)
	s.hear(2, true, 1, 3)
	assert.Equal(t, []ID{1, 2, 3}, s.view())
	assert.Equal(t, []string{member(3).Addr}, s.due())
	assert.Equal(t, []sighting{{member(2), true}}, s.fullReport(s.now).Reached)
	assert.False(t, s.joined())
	s.hear(2, true)
	assert.Equal(t, []ID{1, 2}, s.view())
	assert.True(t, s.joined())
}

func TestANewcomerOutlivesThePeerThatReportedIt(t *testing.T) {
	s := newScript(0, 2)
	s.hear(2, true, 3)
	s.goodbye(member(2))
	s.run(failAfter - tick)
	assert.Equal(t, []ID{1, 3}, s.view())
	s.run(tick)
	assert.Equal(t, []ID{1}, s.view())
}

func TestAnUnsureReportKeepsAMemberButDoesNotBringItBack(t *testing.T) {
	s := newScript(0, 2, 3)
	s.chatty[2] = true
	s.hear(2, false, 3)
	s.run(2 * failAfter)
	assert.Equal(t, []ID{1, 2, 3}, s.view())
	assert.False(t, s.roster.reaches[3])
	s.hear(2, false)
	s.hear(2, false, 3)
	assert.Equal(t, []ID{1, 2}, s.view())
	s.hear(2, true, 3)
	assert.Equal(t, []ID{1, 2, 3}, s.view())
}

func TestPeersAreToldOfChangesOnly(t *testing.T) {
	s := newScript(0, 2)
	s.pong(2, 1, s.now)
	assert.Zero(t, s.step())
	s.unlinked(s.now, 2, 1, s.now)
	assert.Equal(t, report{Reached: []sighting{{member(2), false}}}, s.step().report)
	s.goodbye(member(2))
	assert.Equal(t, report{Dropped: []ID{2}}, s.step().report)
	assert.False(t, s.linked(s.now, member(2), 2))
}

func TestOnlyAPingSentAfterWakingCounts(t *testing.T) {
	s := newScript(0, 2)
	before := s.now
	s.jump(failAfter * 6 / 10)
	s.pong(2, 1, before)
	s.run(tick)
	assert.Zero(t, s.validUntil())

	s.hear(2, true, 3)
	s.pong(2, 1, s.now)
	s.step()
	assert.Zero(t, s.validUntil(), "a member that joined during the pause has not answered")
	s.linked(s.now, member(3), 1)
	s.pong(3, 1, s.now)
	s.step()
	assert.Equal(t, s.now.Add(failAfter*6/10), s.validUntil())
}

func TestTimeAsleepIsNotSilence(t *testing.T) {
	for _, pause := range []time.Duration{failAfter / 2, time.Hour} {
		s := newScript(0, 2)
		s.run(failAfter * 3 / 4)
		s.jump(pause)
		assert.Equal(t, []ID{1, 2}, s.view())
		s.run(failAfter)
		assert.Equal(t, []ID{1}, s.view())
	}
}

func TestTheQuorumBoundFollowsTheNewestPongs(t *testing.T) {
	s := newScript(3, 2, 3, 4)
	first := s.now
	s.run(2 * tick)
	s.pong(2, 1, s.now)
	s.pong(3, 1, first.Add(tick))
	s.step()
	assert.Equal(t, first.Add(tick+failAfter*3/8), s.validUntil())
	s.unlinked(s.now, 3, 1, s.now)
	s.linked(s.now, member(3), 2)
	s.step()
	assert.Equal(t, first.Add(failAfter*3/8), s.validUntil())
	s.goodbye(member(4))
	s.step()
	assert.Zero(t, s.validUntil())
	assert.Equal(t, s.now.Add(failAfter/4), s.noQuorumAt(s.now))
}

func TestALostAddressIsRedialledForHours(t *testing.T) {
	s := newScript(0, 2)
	s.run(failAfter)
	lost := s.now
	for len(s.due()) == 1 {
		s.dialed(s.now, member(2).Addr, outcome{refused: true})
		_, next := s.dials(s.now)
		if age, gap := s.now.Sub(lost), next.Sub(s.now); age < 5*time.Second {
			require.Equal(t, 100*time.Millisecond, gap)
		} else if age < 10*time.Minute {
			require.LessOrEqual(t, gap, time.Second)
		}
		s.now = next
	}
	assert.GreaterOrEqual(t, s.now.Sub(lost), lostFor)
	assert.Empty(t, s.targets)

	s.hint(s.now, 2, member(2).Addr)
	assert.Len(t, s.due(), 1, "gossip can still bring it back")
}

func TestChurnLeavesBoundedState(t *testing.T) {
	s := newScript(0)
	for id := ID(2); id < maxGone+500; id++ {
		s.linked(s.now, member(id), 1)
		if id%8 == 0 {
			s.run(failAfter)
		} else {
			s.goodbye(member(id))
		}
		s.step()
	}
	assert.Len(t, s.due(), maxLost)
	assert.Len(t, s.targets, maxLost)
	assert.Len(t, s.gone, maxGone)
	assert.Empty(t, s.peers)
}

func FuzzMessages(f *testing.F) {
	for _, v := range []any{
		hello{Member: member(2), Leaving: true},
		report{Full: true, Reached: []sighting{{member(1), true}, {member(3), false}, {member(4), true}}},
		report{Reached: []sighting{{member(2), true}}, Dropped: []ID{1, 2, 3}},
	} {
		data, err := codec.Marshal(v)
		require.NoError(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s := newScript(2, 2, 3)
		_, _ = parseNumber(data)
		if h, err := parseHello(new(codec.Messages), data); err == nil {
			s.linked(s.now, h.Member, 2)
		}
		if r, err := parseReport(new(codec.Messages), data); err == nil {
			s.reported(s.now, 2, 1, r)
		}
		view := s.view()
		require.Subset(t, view, []ID{1, 2, 3}, "no message removes a linked member")
		require.NotContains(t, view, ID(0))
		require.Len(t, s.roster.reaches, len(view), "no member is listed twice")
		s.run(failAfter)
		require.Equal(t, []ID{1}, s.view(), "no message outlasts silence")
	})
}
