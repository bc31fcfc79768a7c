package dashboard

import (
	"cmp"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/internal/meter"
	"github.com/shoalcache/shoal/stats"
)

// report is the answer to ?format=json.
type report struct {
	Time     time.Time           `json:"time"`
	Cluster  string              `json:"cluster"`
	ServedBy string              `json:"served_by"`
	State    stats.State         `json:"state"`    // of the serving node
	Slots    []stats.SlotRun     `json:"slots"`    // as the serving node sees them
	Events   []event             `json:"events"`   // newest first
	HotKeys  map[string][]hotKey `json:"hot_keys"` // by cache, hottest first
	Members  []stats.Member      `json:"members"`  // without their own slot maps, events and warm keys
}

// past is the answer to ?format=history.
type past struct {
	Time    time.Time        `json:"time"`
	Samples []history.Sample `json:"samples"`
}

func newReport(self stats.Node, members []stats.Member) report {
	r := report{
		Time: time.Now().UTC(), Cluster: self.Cluster, ServedBy: self.Name, State: self.State,
		Slots: append([]stats.SlotRun{}, self.Slots.Map...),
	}
	if len(members) <= 1 || self.State == stats.StateShutDown || self.State == stats.StateClosed {
		// A node that is not running asks nobody, but knows its own figures.
		members = []stats.Member{{Name: self.Name, Addr: self.Addr, Zone: self.Zone, Stats: &self}}
	}
	var answers []*stats.Node
	for _, m := range members {
		if m.Stats != nil {
			if answers = append(answers, m.Stats); m.Name == self.Name && m.Stats.State == stats.StateWaking {
				r.State = stats.StateWaking // it was when it asked, which is why others may have no answer
			}
			figures := *m.Stats
			figures.Slots.Map, figures.Events, figures.Caches = nil, nil, slices.Clone(figures.Caches)
			for i := range figures.Caches {
				figures.Caches[i].WarmKeys = nil
			}
			m.Stats = &figures
		}
		r.Members = append(r.Members, m)
	}
	r.Events, r.HotKeys = mergeEvents(answers), mergeHotKeys(answers)
	return r
}

// event is one happening, however many members saw it.
type event struct {
	stats.Event
	SeenBy []string `json:"seen_by"`
}

func mergeEvents(members []*stats.Node) []event {
	const together, most = 10 * time.Second, 200
	var all []event
	for _, m := range members {
		for _, e := range slices.Backward(m.Events) {
			all = append(all, event{e, []string{m.Name}})
		}
	}
	slices.SortStableFunc(all, func(a, b event) int { return a.At.Compare(b.At) })

	type subject struct {
		kind   stats.EventKind
		member string
	}
	merged, latest := []event{}, map[subject]int{}
	for _, e := range all {
		about := subject{e.Kind, e.Member}
		if e.Slots > 0 { // each member reports its own share
			about.member = ""
		} else if e.Kind == stats.EventSilent { // one member may find the port closed before another does
			about.kind = stats.EventCrashed
		}
		i, ok := latest[about]
		if !ok || e.At.Sub(merged[i].At) > together || slices.Contains(merged[i].SeenBy, e.SeenBy[0]) {
			latest[about], merged = len(merged), append(merged, e)
			continue
		}
		first := &merged[i]
		if first.SeenBy, first.Slots = append(first.SeenBy, e.SeenBy...), first.Slots+e.Slots; e.Kind == stats.EventCrashed {
			first.Kind = e.Kind
		}
	}
	slices.Reverse(merged)
	// Past the limit only losses are kept, of which there are few.
	kept := 0
	return slices.DeleteFunc(merged, func(e event) bool {
		kept++
		return kept > most && e.Kind != stats.EventLost && e.Kind != stats.EventCrashed
	})
}

// hotKey is a key's rate over the whole cluster.
type hotKey struct {
	stats.HotKey
	// AtMost allows for the members that have too many hotter keys to list it.
	AtMost float64 `json:"at_most"`
}

func mergeHotKeys(members []*stats.Node) map[string][]hotKey {
	const shown = 10
	type tally struct {
		keys     map[stats.HotKey]hotKey // whose rates are zero
		unlisted float64                 // the most that a key on nobody's list can have
	}
	tallies := map[string]tally{}
	for _, m := range members {
		for _, c := range m.Caches {
			listed, t := slices.Concat(c.HotKeys, c.WarmKeys), tallies[c.Name]
			if t.keys == nil {
				t.keys = map[stats.HotKey]hotKey{}
			}
			var floor float64
			if len(listed) == meter.HotTracked || len(listed) == shown && m.State == "" { // the previous release lists only those
				floor = listed[len(listed)-1].Rate
			}
			for _, k := range listed {
				id := stats.HotKey{Key: k.Key, Truncated: k.Truncated, Digest: k.Digest}
				sum := t.keys[id]
				k.Rate, sum.AtMost = k.Rate+sum.Rate, sum.AtMost+k.Rate-floor
				t.keys[id] = hotKey{k, sum.AtMost}
			}
			t.unlisted += floor
			tallies[c.Name] = t
		}
	}
	byCache := map[string][]hotKey{}
	for name, t := range tallies {
		keys := make([]hotKey, 0, len(t.keys))
		for _, k := range t.keys {
			keys = append(keys, hotKey{k.HotKey, k.AtMost + t.unlisted})
		}
		slices.SortFunc(keys, func(a, b hotKey) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Key, b.Key)) })
		byCache[name] = keys[:min(len(keys), shown)]
	}
	return byCache
}
