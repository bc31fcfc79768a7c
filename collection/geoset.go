package collection

import (
	"context"
	"errors"
	"iter"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/datatype"
)

// GeoSet is a set of strings with positions on the Earth, which it keeps to within
// 0.6 m. Distances are in metres, on a sphere, and so up to 0.5% out.
type GeoSet struct{ handle }

// Position is in degrees. As in Redis, a latitude lies within ±85.05112878.
type Position struct{ Longitude, Latitude float64 }

// Place is a member of a geo set.
type Place struct {
	Member string
	Position
}

// Area is a circle, if it has a Radius, or else a box.
type Area struct {
	Center        Position
	Radius        float64
	Width, Height float64
}

// Match is a place that a search has found.
type Match struct {
	Place
	Distance float64 // from the area's centre
}

// NewGeoSets declares a keyspace of geo sets.
func NewGeoSets(n *shoal.Node, name string, cfg shoal.CacheConfig) (*Keyspace[GeoSet], error) {
	return declare[string](n, name, cfg, func(h handle) GeoSet { return GeoSet{h} })
}

// Add adds places or moves them, and returns how many of them were new.
func (g GeoSet) Add(ctx context.Context, places ...Place) (added int, err error) {
	b := datatype.New(datatype.GeoAdd).Int(0)
	for _, p := range places {
		b = b.Float(p.Longitude).Float(p.Latitude).Text(p.Member)
	}
	return g.do(ctx, b).int()
}

// Position returns where a member is, or [shoal.ErrNotFound].
func (g GeoSet) Position(ctx context.Context, member string) (Position, error) {
	r := g.do(ctx, datatype.New(datatype.GeoPosition).Text(member)).first()
	r.Array()
	return result(Position{r.Float(), r.Float()}, &r)
}

// Distance returns how far apart two members are, or [shoal.ErrNotFound].
func (g GeoSet) Distance(ctx context.Context, a, b string) (float64, error) {
	return g.do(ctx, datatype.New(datatype.GeoDistance).Text(a, b)).found().float()
}

// Search returns up to limit of the places in an area, nearest its centre first.
func (g GeoSet) Search(ctx context.Context, in Area, limit int) ([]Match, error) {
	b := datatype.New(datatype.GeoSearch).Nil().Float(in.Center.Longitude).Float(in.Center.Latitude)
	switch {
	case in.Radius == 0:
		b = b.Nil().Float(in.Width).Float(in.Height)
	case in.Width == 0 && in.Height == 0:
		b = b.Float(in.Radius)
	default:
		return nil, errors.New("collection: the area is both a circle and a box; set its Radius, or its Width and Height")
	}
	return array(g.do(ctx, b.Int(1).Int(orAll(limit)).Bool(false)), 1, func(r *reply) (m Match) {
		r.Array()
		m.Member, m.Distance, _, m.Position = r.Text(), r.Float(), r.Int64(), Position{r.Float(), r.Float()}
		return m
	})
}

// Remove removes members, and returns how many of them were there.
func (g GeoSet) Remove(ctx context.Context, members ...string) (int, error) {
	return SortedSet(g).Remove(ctx, members...)
}

// Len returns the number of members.
func (g GeoSet) Len(ctx context.Context) (int, error) { return SortedSet(g).Len(ctx) }

// All yields the places in the order of their members. One that is there throughout
// comes exactly once.
func (g GeoSet) All(ctx context.Context) iter.Seq2[Place, error] {
	return scan(ctx, g.handle, datatype.SortedScan, 2, func(r *reply) (p Place) {
		p.Member = r.Text()
		p.Longitude, p.Latitude = datatype.PositionOf(r.Float())
		return p
	})
}
