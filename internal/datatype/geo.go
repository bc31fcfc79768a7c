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
	require(OnTheMap(p.longitude, p.latitude), ErrPosition)
	return p
}

// OnTheMap reports whether a geo set can hold a position.
func OnTheMap(longitude, latitude float64) bool {
	return math.Abs(longitude) <= maxLongitude && math.Abs(latitude) <= maxLatitude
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
	if east == 0 {
		return earthRadius * math.Abs(q.latitude*degree-p.latitude*degree)
	}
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

// redisShift returns how many bits coarser the grid is in which Redis searches a: the
// square that holds its centre, and the eight around that.
func (a area) redisShift() int {
	const mercatorMax = 20037726.37 // metres
	reach, latitude, bits := a.east, math.Abs(a.centre.latitude), -1
	if a.box {
		reach = math.Hypot(a.east, a.north)
	}
	for ; reach < mercatorMax && bits < 2*gridBits; reach *= 2 {
		bits++
	}
	for _, nearPole := range [...]float64{66, 80} {
		if latitude > nearPole {
			bits--
		}
	}
	shift := gridBits - min(max(bits, 1), gridBits)
	covers := func(middle, reach, limit float64) bool {
		squares, own := uint32(1)<<(gridBits-shift), cellOf(middle, limit)>>shift
		edge := func(square uint32) float64 { return float64(square)/float64(squares)*2*limit - limit }
		return edge((own+1)%squares+1) >= middle+reach && edge((own-1)%squares) <= middle-reach
	}
	north := a.north / earthRadius / degree
	east := a.east / earthRadius / math.Cos((latitude+north)*degree) / degree
	if shift < gridBits-1 && (!covers(a.centre.latitude, north, maxLatitude) || !covers(a.centre.longitude, east, maxLongitude)) {
		shift++
	}
	return shift
}

// inRedisOrder sorts the first scores of squares that are no larger than Redis's, so that
// a search with no order of its own gives Redis's.
func (a area) inRedisOrder(firsts []uint64, shift int) {
	column, row := cellOf(a.centre.longitude, maxLongitude)>>shift, cellOf(a.centre.latitude, maxLatitude)>>shift
	squares := uint32(1) << (gridBits - shift)
	order := make([]uint64, 0, 9)
	for _, step := range [...][2]int{{0, 0}, {0, 1}, {0, -1}, {1, 0}, {-1, 0}, {1, 1}, {-1, 1}, {1, -1}, {-1, -1}} {
		order = append(order, interleave((column+uint32(step[0]))%squares, (row+uint32(step[1]))%squares))
	}
	turn := func(first uint64) uint { return uint(slices.Index(order, first>>(2*shift))) }
	slices.SortFunc(firsts, func(p, q uint64) int { return cmp.Or(cmp.Compare(turn(p), turn(q)), cmp.Compare(p, q)) })
}

// cover returns the first scores of a few squares that together hold a, and the number
// of scores in each.
func (a area) cover() (firsts []uint64, size uint64) {
	const margin = 1e-5 // degrees, for rounding
	north := a.north/earthRadius/degree + margin
	// A distance spans the most longitude on the parallel that is nearest a pole.
	narrowest := math.Cos(min(math.Abs(a.centre.latitude)+north, maxLatitude) * degree)
	east := 2*math.Asin(min(math.Sin(min(a.east/earthRadius, math.Pi)/2)/narrowest, 1))/degree + margin

	shift, coarsest := 0, a.redisShift()
	for shift < coarsest && max(east/maxLongitude, north/maxLatitude) > math.Ldexp(4, shift-gridBits) {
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
	a.inRedisOrder(firsts, coarsest)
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
