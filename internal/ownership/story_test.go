package ownership_test

import (
	"slices"
	"testing"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/ownership"
	"github.com/shoalcache/shoal/internal/test/story"
)

func TestStories(t *testing.T) {
	story.Run(t, func() func(*story.Cmd) {
		var s ownership.State
		return func(c *story.Cmd) { interpret(&s, c) }
	})
}

var roles = []string{ownership.None: "none", ownership.Copying: "copying", ownership.Replica: "replica", ownership.Owner: "owner"}

// interpret prints the state after each event: the role, its generation, the
// calls that are served, and whatever stands in their way.
func interpret(s *ownership.State, c *story.Cmd) {
	round := func() uint64 { return uint64(c.Int("round", 0)) }
	switch c.Name {
	case "become":
		s.Become(ownership.Role(slices.Index(roles, c.Args[0])))
	case "end-snapshot":
		s.EndSnapshot()
	case "read-from-disk":
		s.MarkRecovered()
	case "claims":
		s.SetUndisputed(c.Has("agree"))
	case "quarantine":
		s.SetQuarantine(c.Has("on"))
	case "schedule-transfer":
		s.ScheduleTransfer()
	case "pause-writes":
		s.PauseWrites()
	case "offer":
		s.Offer()
	case "resume-writes":
		s.ResumeWrites()
	case "end-transfer":
		s.EndTransfer()
	case "begin-merge":
		s.BeginMerge()
	case "end-merge":
		s.EndMerge()
	case "fence":
		s.Fence(round(), clock.Time(c.Duration("until")))
	case "unfence":
		c.Say("%s", story.If(s.Unfence(round()), "lifted", "ignored"))
	case "tick":
		if s.Tick(clock.Time(c.Now)) {
			c.Say("the fence lapses")
		}
	case "may-promote":
		c.Say("from its copy: %v, from nothing: %v", s.MayPromote(round(), false), s.MayPromote(round(), true))
		return
	default:
		c.Unknown()
	}
	c.Say("%s gen=%d %s %s %s", roles[s.Role()], s.Generation(), story.If(s.Serves(), "reads", ""), story.If(s.Writable(), "writes", ""),
		story.If(s.Disputed(), " disputed", "")+story.If(s.Recovered(), " recovered", "")+story.If(s.Fenced(), " fenced", "")+
			story.If(s.Transferring(), " transferring", "")+story.If(s.WritesPaused(), " paused", "")+story.If(s.Offered(), " offered", ""))
}
