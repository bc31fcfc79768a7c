package command

import (
	"math"
	"strconv"
	"strings"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
)

const errNoMember Error = "ERR could not decode requested zset member"

func geoCommands() []*Spec {
	mayStore := OneKey()
	mayStore.Find = radiusKeys
	return family("geo",
		&Spec{Name: "geoadd", Arity: -5, Flags: grows, Event: "zadd", Run: geoadd},
		&Spec{Name: "geopos", Arity: -2, Flags: ReadOnly, Run: geopos},
		&Spec{Name: "geodist", Arity: -4, Flags: ReadOnly, Run: geodist},
		&Spec{Name: "geohash", Arity: -2, Flags: ReadOnly, Run: withElements(dt.GeoHash)},
		&Spec{Name: "georadius", Arity: -6, Flags: grows, Keys: mayStore, Event: "georadiusstore", Run: geoSearch{form: aroundPoint}.run},
		&Spec{Name: "georadius_ro", Arity: -6, Flags: ReadOnly, Run: geoSearch{form: aroundPoint}.run},
		&Spec{Name: "georadiusbymember", Arity: -5, Flags: grows, Keys: mayStore, Event: "georadiusstore", Run: geoSearch{form: aroundMember}.run},
		&Spec{Name: "georadiusbymember_ro", Arity: -5, Flags: ReadOnly, Run: geoSearch{form: aroundMember}.run},
		&Spec{Name: "geosearch", Arity: -7, Flags: ReadOnly, Run: geoSearch{form: byOptions}.run},
		&Spec{Name: "geosearchstore", Arity: -8, Flags: grows, Keys: twoKeys(), Run: geoSearch{form: byOptions}.run},
	)
}

func radiusKeys(args []string) []string {
	keys := args[1:2:2]
	for o := options(args[5:]); len(o) > 0; o.next() {
		if o.has("store", 1) || o.has("storedist", 1) {
			keys = append(keys[:1], o[0])
		}
	}
	return keys
}

func (o *options) position() (longitude, latitude float64) {
	longitude, latitude = Float(o.next()), Float(o.next())
	if !dt.OnTheMap(longitude, latitude) {
		panic(Error(strings.NewReplacer("+Inf", "inf", "-Inf", "-inf").Replace(string(Errorf("ERR invalid longitude,latitude pair %f,%f", longitude, latitude)))))
	}
	return longitude, latitude
}

// metresIn returns the length of a unit.
func metresIn(unit string) float64 {
	return [...]float64{1, 1000, 0.3048, 1609.34}[oneOf(unit, "ERR unsupported unit provided. please use M, KM, FT, MI", "m", "km", "ft", "mi")]
}

func (c *Call) distance(d float64) {
	c.Bulk(strconv.FormatFloat(math.RoundToEven(d*1e4)/1e4, 'f', 4, 64))
}

// coordinates appends the next two numbers, with the 17 decimals that Redis gives.
func (c *Call) coordinates(r *dt.Reader) {
	c.Array(2)
	for range 2 {
		if text := strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(r.Float(), 'f', 17, 64), "0"), "."); c.RESP3 {
			c.Raw("," + text + "\r\n")
		} else {
			c.Bulk(text)
		}
	}
}

func geoadd(c *Call) {
	var flags dt.AddFlags
	o := options(c.Args[2:])
	for more := true; more; {
		more = o.addFlag(&flags)
	}
	Require(len(o) > 0 && len(o)%3 == 0 && (flags&dt.OnlyNew == 0 || flags&dt.OnlyExisting == 0), ErrSyntax)
	b := c.op(dt.GeoAdd).Int(int(flags))
	for len(o) > 0 {
		longitude, latitude := o.position()
		b = b.Float(longitude).Float(latitude).Text(o.next())
	}
	c.answer(b)
}

func geopos(c *Call) {
	r := c.on(c.op(dt.GeoPosition).Text(c.Args[2:]...))
	c.each(&r, func(r *dt.Reader) {
		if r.Nil() {
			c.NullArray()
		} else {
			r.Array()
			c.coordinates(r)
		}
	})
}

func geodist(c *Call) {
	unit := 1.0
	if Require(len(c.Args) <= 5, ErrSyntax); len(c.Args) == 5 {
		unit = metresIn(c.Args[4])
	}
	if r := c.on(c.op(dt.GeoDistance).Text(c.Args[2:4]...)); r.Nil() {
		c.Null()
	} else {
		c.distance(r.Float() / unit)
	}
}

// geoForm says where a search has its area.
type geoForm uint8

const (
	aroundPoint geoForm = iota
	aroundMember
	byOptions
)

// geoSearch is the arguments of GEOSEARCH or GEORADIUS.
type geoSearch struct {
	form geoForm
	keys []string // the destination, if there is one, and the source

	members             []string // all that were named as the centre; the last counts
	atPoint             bool
	longitude, latitude float64
	circle, box         bool
	width, height, unit float64 // a circle's width is its radius

	order                                         int
	count                                         int64
	any, withDist, withHash, withCoord, storeDist bool
}

func (s *geoSearch) source() []string { return s.keys[len(s.keys)-1:] }

func (s *geoSearch) point(o *options) {
	s.longitude, s.latitude = o.position()
	s.atPoint = true
}

func (s *geoSearch) radius(o *options) {
	s.circle, s.width = true, floatOr(o.next(), "ERR need numeric radius")
	Require(s.width >= 0, "ERR radius cannot be negative")
	s.unit = metresIn(o.next())
}

// area takes one of GEOSEARCH's options, if it comes next.
func (s *geoSearch) area(o *options) bool {
	switch {
	case !s.atPoint && o.has("frommember", 1):
		s.members = append(s.members, o.next())
	case s.members == nil && o.has("fromlonlat", 2):
		s.point(o)
	case !s.box && o.has("byradius", 2):
		s.radius(o)
	case !s.circle && o.has("bybox", 3):
		s.box, s.width, s.height = true, floatOr(o.next(), "ERR need numeric width"), floatOr(o.next(), "ERR need numeric height")
		Require(s.width >= 0 && s.height >= 0, "ERR height or width cannot be negative")
		s.unit = metresIn(o.next())
	case len(s.keys) == 2 && o.has("storedist", 0):
		s.storeDist = true
	default:
		return false
	}
	return true
}

func (s *geoSearch) read(c *Call, o options) {
	switch s.form {
	case aroundPoint:
		s.point(&o)
		s.radius(&o)
	case aroundMember:
		s.members = []string{o.next()}
		if err := attempt(func() { s.radius(new(o[:2])) }); err != "" {
			Require(!c.holds(kind.SortedSet), err)
			s.circle, s.width = true, 0
		}
		o = o[2:]
	case byOptions:
	}
	for mayStore := s.form != byOptions && c.Spec.Has(Write); len(o) > 0; {
		switch option := o[0]; {
		case o.has("withdist", 0):
			s.withDist = true
		case o.has("withhash", 0):
			s.withHash = true
		case o.has("withcoord", 0):
			s.withCoord = true
		case o.has("any", 0):
			s.any = true
		case o.has("asc", 0):
			s.order = 1
		case o.has("desc", 0):
			s.order = -1
		case o.has("count", 1):
			s.count = Int64(o.next())
			Require(s.count > 0, "ERR COUNT must be > 0")
		case mayStore && (o.has("store", 1) || o.has("storedist", 1)):
			s.keys, s.storeDist = []string{o.next(), c.Args[1]}, Is(option, "storedist")
		default:
			Require(s.form == byOptions && s.area(&o), ErrSyntax)
		}
	}
	s.check(c.Args[0])
}

func (s *geoSearch) check(name string) {
	if len(s.keys) == 2 && (s.withDist || s.withHash || s.withCoord) {
		const rest = " is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
		Require(s.form != byOptions, "ERR GEOSEARCHSTORE"+rest)
		panic(Error("ERR STORE option in GEORADIUS" + rest))
	}
	Require(s.atPoint || s.members != nil, Error("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for "+name))
	Require(s.circle || s.box, Error("ERR exactly one of BYRADIUS and BYBOX can be specified for "+name))
	Require(!s.any || s.count > 0, "ERR the ANY argument requires COUNT argument")
}

func (s *geoSearch) append(b dt.Builder) dt.Builder {
	if s.atPoint {
		b = b.Nil().Float(s.longitude).Float(s.latitude)
	} else {
		b = b.Text(s.members[len(s.members)-1])
	}
	if s.box {
		b = b.Nil().Float(s.width * s.unit).Float(s.height * s.unit)
	} else {
		b = b.Float(s.width * s.unit)
	}
	if s.order == 0 && s.count > 0 && !s.any {
		s.order = 1
	}
	return b.Int(s.order).Int64(unlimited(s.count)).Bool(s.any)
}

func (s geoSearch) run(c *Call) {
	if s.keys = c.Args[1:2]; s.form == byOptions && c.Spec.Has(Write) {
		s.keys = c.Args[1:3]
	}
	if err := attempt(func() { s.read(c, c.Args[1+len(s.keys):]) }); err != "" || len(s.members) > 1 {
		exists := c.kindOf(s.source()[0], kind.SortedSet) != kind.Missing
		r := c.over(s.source(), c.op(dt.SortedScore).Text(s.members...))
		for r.Array(); exists && r.More(); r.Float() {
			Require(!r.Nil(), errNoMember)
		}
		Require(err == "", err)
	}
	var b dt.Builder
	switch {
	case len(s.keys) == 1:
		b = s.append(c.op(dt.GeoSearch))
	case s.storeDist:
		b = s.append(c.op(dt.GeoStore)).Float(s.unit)
	default:
		b = s.append(c.op(dt.GeoStore)).Nil()
	}
	r, err := c.try(s.keys, b)
	Require(err != dt.ErrNoElement, errNoMember)
	if succeed(err); len(s.keys) == 2 {
		c.relay(&r)
	} else {
		c.each(&r, func(r *dt.Reader) { s.place(c, r) })
	}
}

func (s *geoSearch) place(c *Call, r *dt.Reader) {
	n := 1
	for _, with := range [...]bool{s.withDist, s.withHash, s.withCoord} {
		if with {
			n++
		}
	}
	if r.Array(); n > 1 {
		c.Array(n)
	}
	c.Bulk(r.Text())
	if d := r.Float(); s.withDist {
		c.distance(d / s.unit)
	}
	if score := r.Int64(); s.withHash {
		c.Int64(score)
	}
	if s.withCoord {
		c.coordinates(r)
	} else {
		r.Skip(2)
	}
}
