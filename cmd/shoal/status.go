package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/stats"
)

func runStatus(ctx context.Context, c *console) error {
	endpoint := c.endpointFlagsWithin(15 * time.Second)
	asJSON := c.flags.Bool("json", false, "print all of every member's figures, as JSON")
	if _, err := c.parse(`
Prints the cluster's members and caches. It fails, after printing them, if a member does
not answer, lacks its quorum or cannot save to its disk, or if a slot has no owner.`, 0, 0); err != nil {
		return err
	}
	cluster, err := endpoint.dial(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	reply, err := cluster.Do(ctx, "SHOAL", "STATUS")
	if err != nil {
		return err
	}
	var members []stats.Member
	if json.Unmarshal([]byte(reply.Text), &members) != nil {
		return errStrangeReply
	}
	if *asJSON {
		c.printf("%s\n", reply.Text)
	} else {
		printMembers(c.stdout, members)
		printCaches(c.stdout, members)
	}
	return troubles(members)
}

// cell keeps what users have named from breaking a table, or steering a terminal.
func cell(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) || r == '\uFFFD' }) {
		return strconv.Quote(text)
	}
	return cmp.Or(text, "-")
}

func printMembers(out io.Writer, members []stats.Member) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()       //nolint:errcheck // as for any other print
	var outdated []string // which only the other members can tell
	for _, m := range members {
		if m.Stats != nil {
			outdated = append(outdated, m.Stats.Outdated...)
		}
	}
	_, _ = fmt.Fprintln(w, "MEMBER\tADDRESS\tZONE\tSLOTS\tREPLICAS\tUP\tSTATE")
	for _, m := range members {
		_, _ = fmt.Fprintf(w, "%s\t%s\t%s\t", cell(m.Name), cell(m.Addr), cell(m.Zone))
		if s := m.Stats; s == nil {
			_, _ = fmt.Fprintln(w, "-\t-\t-\tno answer")
		} else {
			_, _ = fmt.Fprintf(w, "%d\t%d\t%v\t%s\n", s.Slots.Owned, s.Slots.Replicated, s.Uptime.Round(time.Second), stateOf(s, slices.Contains(outdated, m.Name)))
		}
	}
}

func stateOf(s *stats.Node, outdated bool) string {
	var words []string
	note := func(holds bool, format string, args ...any) {
		if holds {
			words = append(words, fmt.Sprintf(format, args...))
		}
	}
	note(s.Ready, "ready")
	note(s.Leaving, "leaving")
	note(!s.HasQuorum, "no quorum")
	note(len(words) == 0, "not ready")
	note(s.Coordinator, "coordinator")
	note(slices.Contains(s.Drained, s.Name), "drained")
	note(outdated, "outdated")
	note(s.Slots.Moving > 0, "%d slots moving", s.Slots.Moving)
	note(s.Slots.Short > 0, "%d slots short of copies", s.Slots.Short)
	note(s.Disk != nil && s.Disk.Failing, "disk failing")
	return strings.Join(words, ", ")
}

func printCaches(out io.Writer, members []stats.Member) {
	sums := map[string]stats.Cache{}
	for _, m := range members {
		for i := 0; m.Stats != nil && i < len(m.Stats.Caches); i++ {
			c := &m.Stats.Caches[i]
			sum := sums[c.Name]
			sum.Entries += max(c.Entries-c.NearEntries-c.ReplicaEntries, 0)
			sum.Bytes, sum.MaxBytes, sum.Evictions = sum.Bytes+c.Bytes, sum.MaxBytes+c.MaxBytes, sum.Evictions+c.Evictions
			sum.Hits.Owned, sum.Misses = sum.Hits.Owned+c.Hits.Total(), sum.Misses+c.Misses
			if sum.Policy = cmp.Or(sum.Policy, c.Policy); sum.Policy != c.Policy {
				sum.Policy = "mixed"
			}
			sums[c.Name] = sum
		}
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush() //nolint:errcheck // as for any other print
	_, _ = fmt.Fprintln(w, "\nCACHE\tKEYS\tMEMORY\tBUDGET\tPOLICY\tHITS\tEVICTIONS")
	for _, name := range slices.Sorted(maps.Keys(sums)) {
		c, hits := sums[name], "-"
		if c.Hits.Total()+c.Misses > 0 {
			hits = fmt.Sprintf("%.1f%%", 100*c.HitRatio())
		}
		_, _ = fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", cell(name), number(int64(c.Entries)), size(c.Bytes), size(c.MaxBytes), cell(c.Policy), hits, number(int64(c.Evictions)))
	}
}

// troubles returns what a deploy or a failover that is going well would not explain.
func troubles(members []stats.Member) (err error) {
	// Members are asked at slightly different moments, so a slot counts if any knows its owner.
	var owned [slot.Count]bool
	answers := false
	for _, m := range members {
		s := m.Stats
		switch {
		case s == nil:
			err = errors.Join(err, fmt.Errorf("member %q did not answer: %s", m.Name, cell(m.Err)))
			continue
		case !s.HasQuorum:
			err = errors.Join(err, fmt.Errorf("member %q lacks its quorum", m.Name))
		case s.Disk != nil && s.Disk.Failing:
			err = errors.Join(err, fmt.Errorf("member %q cannot save to its disk: %s", m.Name, cell(s.Disk.LastError)))
		}
		answers = true
		for _, run := range s.Slots.Map {
			for i := max(run.First, 0); run.Owner != "" && i <= min(run.Last, len(owned)-1); i++ {
				owned[i] = true
			}
		}
	}
	if answers && slices.Contains(owned[:], false) {
		err = errors.Join(err, errors.New("some slots have no owner just now"))
	}
	return err
}
