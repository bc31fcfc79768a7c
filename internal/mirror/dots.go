package mirror

import "github.com/shoalcache/shoal/internal/proto"

// Dots holds at most one stamp for each region, encoded in the order of regions.
//
// A member of a set has the dots of its adds. A remove names the dots that it saw, so an
// add that it did not see outlives it.
type Dots string

// DotOf returns the dots that are only s.
func DotOf(s Stamp) Dots { return Dots(proto.View(s.Append(make([]byte, 0, StampSize)))) }

// All yields the stamps.
func (d Dots) All(yield func(Stamp) bool) {
	for len(d) >= StampSize && yield(StampOf(string(d))) {
		d = d[StampSize:]
	}
}

// Latest returns the latest stamp.
func (d Dots) Latest() (latest Stamp) {
	for s := range d.All {
		latest = Later(latest, s)
	}
	return latest
}

// Union returns each region's later stamp.
func (d Dots) Union(o Dots) Dots {
	if d == "" || o == "" || d == o {
		return max(d, o)
	}
	b := make([]byte, 0, len(d)+len(o))
	for len(d) >= StampSize && len(o) >= StampSize {
		switch x, y := StampOf(string(d)), StampOf(string(o)); {
		case x.Region < y.Region:
			b, d = x.Append(b), d[StampSize:]
		case x.Region > y.Region:
			b, o = y.Append(b), o[StampSize:]
		default:
			b, d, o = Later(x, y).Append(b), d[StampSize:], o[StampSize:]
		}
	}
	return Dots(proto.View(append(append(b, d...), o...)))
}

// Without returns the stamps that are later than base, and than their region's in removed.
func (d Dots) Without(removed Dots, base Stamp) Dots {
	b := make([]byte, 0, 4*StampSize)
	for s := range d.All {
		live := s.After(base)
		for r := range removed.All {
			live = live && (r.Region != s.Region || s.After(r))
		}
		if live {
			b = s.Append(b)
		}
	}
	if len(b) == len(d) {
		return d
	}
	return Dots(b)
}

// Member is what a region knows of one member of a set.
type Member struct {
	Name           string
	Added, Removed Dots
}
