package majority

import (
	"fmt"
	"slices"
	"time"

	"github.com/shoalcache/shoal/internal/clock"
)

const patience = 2 * time.Second

// world is nodes on the sides of a partition. Records move only when a test moves them.
type world struct {
	now   clock.Time
	nodes []*node // oldest first, the dead included
}

type node struct {
	*Agreement
	Voter
	side                     int
	dead, outsider, mayFound bool
	links                    map[*node]bool // whose first record has come
}

func (w *world) start(addr string, side int) *node {
	id := ID(len(w.nodes) + 1)
	n := &node{Agreement: New(id, patience), Voter: Voter{id, addr}, side: side, links: map[*node]bool{}}
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) live() []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return n.dead })
}

func (n *node) reaches(o *node) bool { return !n.dead && !o.dead && n.side == o.side }

// step shows a node the members on its side.
func (w *world) step(n *node) {
	s := Surroundings{
		MayFound: n.mayFound,
		Until: func(id ID) clock.Time {
			if n.links[w.nodes[id-1]] {
				return clock.Never
			}
			return 0
		},
		Refuses: func(addr string) bool {
			return slices.ContainsFunc(w.nodes, func(o *node) bool { return o.Addr == addr && o.side == n.side }) &&
				!slices.ContainsFunc(w.live(), func(o *node) bool { return o.Addr == addr })
		},
	}
	for _, o := range w.nodes {
		if !n.reaches(o) {
			delete(n.links, o)
			continue
		}
		s.View = append(s.View, Member{Voter: o.Voter, Linked: o == n || n.links[o], Known: true})
		s.MayFound = s.MayFound && (o == n || n.links[o])
	}
	n.Step(w.now, s)
}

// tell carries one record, if there is a way.
func (w *world) tell(from, to *node) {
	if from == to || to.outsider || !from.reaches(to) {
		return
	}
	if to.links[from] = true; !from.outsider {
		to.Hear(from.ID, from.record)
	}
	w.step(to)
}

// ping has n hear from everyone in reach, and reports whether it has its quorum then.
func (w *world) ping(n *node) bool {
	for _, o := range w.nodes {
		w.tell(o, n)
	}
	w.step(n)
	return n.record.Quorate
}

// leave says goodbye to those who hear.
func (w *world) leave(n *node, hears func() bool) {
	var told []*node
	for _, o := range w.nodes {
		if o != n && n.reaches(o) && hears() {
			w.tell(n, o)
			told = append(told, o)
		}
	}
	n.dead = true
	for _, o := range told {
		o.Left(n.ID)
		w.step(o)
	}
}

// settle lets every node hear from every other, until any timer has run out.
func (w *world) settle() {
	for range 24 {
		for _, n := range w.live() {
			if !n.outsider {
				w.ping(n)
			}
		}
		w.now = w.now.Add(patience / 4)
	}
}

func ids(voters []Voter) (list []string) {
	for _, v := range voters {
		list = append(list, fmt.Sprint(uint64(v.ID)))
	}
	return list
}
