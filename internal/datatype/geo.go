package datatype

import (
	"cmp"
	"math"
	"slices"
)

// A geo set is a sorted set. As in Redis, a score numbers a cell in a grid of 2²⁶ by
// 2²⁶, with the bits of the row and the column interleaved. So each square of a
// coarser grid is one run of scores.
const (
	gridBits     = 26
	maxLongitude = 180
	maxLatitude  = 85.05112878
	earthRadius  = 6372797.560856 // metres
	degree       = math.Pi / 180
)

type position struct{ longitude, latitude float64 }

func (c *call) position() position {
	p := position{c.args.Float(), c.args.Float()}
	require(math.Abs(p.longitude) <= maxLongitude && math.Abs(p.latitude) <= maxLatitude, ErrPosition)
	return p
}

// cellOf returns the row or column of a coordinate between -limit and limit.
func cellOf(coordinate, limit float64) uint32 {
	return uint32((min(max(coordinate, -limit), limit) + limit) / (2 * limit) * (1 << gridBits))
}

// The conversions keep a processor from fusing steps, and so rounding differently.
func middleOf(cell uint32, limit float64) float64 {
	edge := func(cell float64) float64 { return -limit + float64(cell/(1<<gridBits)*(2*limit)) }
	return min((edge(float64(cell))+edge(float64(cell)+1))/2, limit)
}

func interleave(column, row uint32) (score uint64) {
	for bit := range gridBits + 1 { // the far edges of the map are one cell past the grid
		score |= uint64(row>>bit&1|column>>bit&1<<1) << (2 * bit)
	}
	return score
}

func positionOf(score float64) position {
	var column, row uint32
	bits := uint64(min(max(score, 0), 1<<63))
	for bit := range 32 {
		row |= uint32(bits>>(2*bit)&1) << bit
		column |= uint32(bits>>(2*bit+1)&1) << bit
	}
	return position{middleOf(column, maxLongitude), middleOf(row, maxLatitude)}
}

// PositionOf returns the middle of the cell that a score numbers.
func PositionOf(score float64) (longitude, latitude float64) {
	p := positionOf(score)
	return p.longitude, p.latitude
}

// distance is the haversine formula's.
func (p position) distance(q position) float64 {
	north := math.Sin((q.latitude*degree - p.latitude*degree) / 2)
	east := math.Sin((q.longitude*degree - p.longitude*degree) / 2)
	chord := north*north + math.Cos(p.latitude*degree)*math.Cos(q.latitude*degree)*east*east
	return 2 * earthRadius * math.Asin(min(math.Sqrt(chord), 1))
}

func geoAdd(c *call) {
	c.addScored(func() Scored {
		p := c.position()
		return Scored{c.element(), float64(interleave(cellOf(p.longitude, maxLongitude), cellOf(p.latitude, maxLatitude)))}
	})
}

func (w *writer) position(p position) {
	w.float(p.longitude)
	w.float(p.latitude)
}

func geoPosition(c *call) {
	c.eachScore(func(score float64) { c.out.array(func() { c.out.position(positionOf(score)) }) })
}

func geoDistance(c *call) {
	z := c.sorted(0)
	a, foundA := z.score(c.args.Text())
	b, foundB := z.score(c.args.Text())
	if foundA && foundB {
		c.out.float(positionOf(a).distance(positionOf(b)))
	} else {
		c.out.nil()
	}
}

// A standard geohash reaches the poles. Redis gives ten of its digits, and a zero.
func geoHash(c *call) {
	c.eachScore(func(score float64) {
		p, text := positionOf(score), []byte("00000000000")
		bits := interleave(cellOf(p.longitude, maxLongitude), cellOf(p.latitude, 90))
		for i := range 10 {
			text[i] = "0123456789bcdefghjkmnpqrstuvwxyz"[bits>>(2*gridBits-5*(i+1))&31]
		}
		c.out.text(view(text))
	})
}

// area is a circle, or a box whose sides follow the parallels.
type area struct {
	centre      position
	east, north float64 // how far it reaches from the centre, in metres
	box         bool
}

func (a area) holds(p position) (distance float64, inside bool) {
	if distance = a.centre.distance(p); !a.box {
		return distance, distance <= a.east
	}
	return distance, earthRadius*math.Abs(p.latitude*degree-a.centre.latitude*degree) <= a.north &&
		p.distance(position{a.centre.longitude, p.latitude}) <= a.east
}

// cover returns the first scores, in order, of a few squares that together hold a,
// and the number of scores in each.
func (a area) cover() (firsts []uint64, size uint64) {
	const margin = 1e-5 // degrees, for rounding
	north := a.north/earthRadius/degree + margin
	// A distance spans the most longitude on the parallel that is nearest a pole.
	narrowest := math.Cos(min(math.Abs(a.centre.latitude)+north, maxLatitude) * degree)
	east := 2*math.Asin(min(math.Sin(min(a.east/earthRadius, math.Pi)/2)/narrowest, 1))/degree + margin

	shift := 0
	for shift < gridBits && max(east/maxLongitude, north/maxLatitude) > math.Ldexp(4, shift-gridBits) {
		shift++
	}
	squares := func(middle, reach, limit float64) (first, last uint32) {
		return cellOf(middle-reach, limit) >> shift, cellOf(middle+reach, limit) >> shift
	}
	bottom, top := squares(a.centre.latitude, north, maxLatitude)
	for _, turn := range []float64{-360, 0, 360} { // the area may cross the date line
		if middle := a.centre.longitude + turn; math.Abs(middle)-east <= maxLongitude {
			for column, last := squares(middle, east, maxLongitude); column <= last; column++ {
				for row := bottom; row <= top; row++ {
					firsts = append(firsts, interleave(column<<shift, row<<shift))
				}
			}
		}
	}
	slices.Sort(firsts)
	return slices.Compact(firsts), 1 << (2 * shift)
}

type place struct {
	Scored
	distance float64
}

func (c *call) area(z sorted) (a area) {
	if c.args.Nil() {
		a.centre = c.position()
	} else {
		score, found := z.score(c.args.Text())
		require(found || z.len() == 0, ErrNoElement)
		a.centre = positionOf(score)
	}
	if a.box = c.args.Nil(); a.box {
		a.east, a.north = c.args.Float()/2, c.args.Float()/2
	} else {
		a.east = c.args.Float()
		a.north = a.east
	}
	require(a.east >= 0 && a.north >= 0, ErrDistance)
	return a
}

// search takes a search, and returns what it finds.
func (c *call) search(z sorted) (found []place) {
	a, order, limit, anyWillDo := c.area(z), cmp.Compare(c.args.Int(), 0), c.limit(), c.args.Bool()
	if order == 0 && limit < math.MaxInt32 && !anyWillDo {
		order = 1
	}
	keepBest := func() {
		slices.SortStableFunc(found, func(p, q place) int { return order * cmp.Compare(p.distance, q.distance) })
		found = found[:min(len(found), limit)]
	}
	firsts, size := a.cover()
	for _, first := range firsts {
		for it := range z.Ascend(z.indexOf(ordered(float64(first)), ""), z.indexOf(ordered(float64(first+size)), "")) {
			if anyWillDo && len(found) >= limit {
				break
			}
			m := scoredOf(it)
			if distance, inside := a.holds(positionOf(m.Score)); inside {
				found = append(found, place{m, distance})
			}
			if (len(found)-64)/2 > limit {
				keepBest()
			}
		}
	}
	keepBest()
	return found
}

func geoSearch(c *call) {
	c.out.array(func() {
		for _, p := range c.search(c.sorted(0)) {
			c.out.array(func() {
				c.out.text(p.Member)
				c.out.float(p.distance)
				c.out.int64(int64(p.Score))
				c.out.position(positionOf(p.Score))
			})
		}
	})
}

func geoStore(c *call) {
	found, unit := c.search(c.sorted(1)), 0.0
	if !c.args.Nil() {
		unit = c.score()
	}
	members := make([]Scored, len(found))
	for i, p := range found {
		if members[i] = p.Scored; unit > 0 {
			members[i].Score = p.distance / unit
		}
	}
	c.storeSorted(members)
}
