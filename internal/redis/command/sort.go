package command

import (
	"cmp"
	"slices"
	"strings"

	dt "github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/slot"
)

func sortCommands() []*Spec {
	const summary = "`ALPHA` compares bytes. `BY` and `GET` work, but across slots are not atomic"
	keys := func(find func([]string) []string) Keys { return Keys{First: 1, Last: 1, Step: 1, Find: find} }
	return []*Spec{
		{Name: "sort", Arity: -2, Flags: grows | Slow, Group: "generic", Summary: summary, Keys: keys(sortKeys), Roams: sortRoams, Event: "sortstore", Run: sortCommand},
		{Name: "sort_ro", Arity: -2, Flags: ReadOnly | Slow, Group: "generic", Summary: summary, Keys: keys(func(args []string) []string { return args[1:2:2] }), Roams: sortRoams, Run: sortCommand},
	}
}

func sortKeys(args []string) []string {
	keys := args[1:2:2]
	for i := 2; i < len(args)-1; i++ {
		switch {
		case Is(args[i], "limit"):
			i += 2
		case Is(args[i], "get"), Is(args[i], "by"):
			i++
		case Is(args[i], "store"):
			i++
			keys = append(keys[:1], args[i])
		}
	}
	return keys
}

// sortRoams reports whether a pattern lacks the hash tag of the key.
func sortRoams(args []string) bool {
	for i := 3; i < len(args); i++ {
		if before, _, wild := strings.Cut(args[i], "*"); wild && (Is(args[i-1], "by") || Is(args[i-1], "get")) &&
			(slot.Of(before) != slot.Of(args[1]) || slot.Of(before+".") != slot.Of(args[1])) {
			return true
		}
	}
	return false
}

// sorting is the options of SORT.
type sorting struct {
	descending, alpha, unsorted bool
	offset, limit               int64
	by                          string
	gets, destination           []string
}

func readSorting(c *Call) sorting {
	s := sorting{limit: -1, by: "#"}
	for o := options(c.Args[2:]); len(o) > 0; {
		switch {
		case o.has("asc", 0):
			s.descending = false
		case o.has("desc", 0):
			s.descending = true
		case o.has("alpha", 0):
			s.alpha = true
		case o.has("limit", 2):
			s.offset, s.limit = Int64(o.next()), Int64(o.next())
		case o.has("by", 1):
			s.by = o.next()
			s.unsorted = s.unsorted || !strings.Contains(s.by, "*")
		case o.has("get", 1):
			s.gets = append(s.gets, o.next())
		default:
			Require(c.Spec.Has(Write) && o.has("store", 1), ErrSyntax)
			s.destination = []string{o.next()}
		}
	}
	return s
}

// elementsOf returns those of the command's key, in the order that it keeps them.
func elementsOf(c *Call, k kind.Kind) []string {
	switch k {
	case kind.Set:
		r := c.on(c.op(dt.SetCombine).Int(int(dt.Union)))
		members := texts(&r)
		orderIntegers(members)
		return members
	case kind.SortedSet:
		r := c.on(c.op(dt.SortedRange).Bool(false).ByRank(0, -1).Int(0).Int(-1))
		members := make([]string, r.Array()/2)
		for i := range members {
			members[i] = r.Text()
			r.Float()
		}
		return members
	default:
		r := c.on(c.op(dt.ListRange).Int(0).Int(-1))
		return texts(&r)
	}
}

// lookUp returns the string or the hash's field that a pattern names for an element.
func lookUp(c *Call, pattern, element string) (value string, found bool) {
	before, after, ok := strings.Cut(pattern, "*")
	if pattern == "#" {
		return element, true
	} else if !ok {
		return "", false
	}
	end, field, _ := strings.Cut(after, "->")
	if field != "" {
		r, err := c.try([]string{before + element + end}, c.op(dt.HashGet).Text(field))
		if err != dt.ErrWrongType {
			succeed(err)
		}
		found = r.Array() == 1 && !r.Nil()
		return r.Text(), found
	}
	r, err := c.try([]string{before + element + after}, c.stringOp(dt.BitmapBytes).Int(0).Int(-1))
	if err != dt.ErrWrongType {
		succeed(err)
	}
	found = err == 0 && !r.Nil()
	return r.Text(), found
}

// weighed is an element, and what it is sorted by.
type weighed struct {
	element, text string
	score         float64
}

func (s *sorting) sort(c *Call, elements []string) {
	all, size := make([]weighed, len(elements)), 0
	for i, element := range elements {
		text, found := lookUp(c, s.by, element)
		switch all[i].element = element; {
		case !found:
		case s.alpha:
			all[i].score, all[i].text = 1, text
			size = spent(size, text)
		default:
			score, inRange, ok := parseLoosely(text)
			Require(ok && inRange, "ERR One or more scores can't be converted into double")
			all[i].score = score
		}
		if !s.alpha {
			all[i].text = element
		}
	}
	slices.SortStableFunc(all, func(a, b weighed) int {
		if s.descending {
			a, b = b, a
		}
		return cmp.Or(cmp.Compare(a.score, b.score), strings.Compare(a.text, b.text))
	})
	for i := range all {
		elements[i] = all[i].element
	}
}

// spent adds a value that has been looked up to the bytes that are held.
func spent(size int, value string) int {
	size += len(value) + 8
	Require(size <= kind.MaxReply, "ERR SORT would gather over 40 MiB; use LIMIT, or fewer patterns")
	return size
}

func sortCommand(c *Call) {
	s := readSorting(c)
	k := c.kindOf(c.Args[1], kind.List, kind.Set, kind.SortedSet)
	elements := elementsOf(c, k)
	if s.unsorted && k == kind.Set && (s.destination != nil || c.Script) {
		s.unsorted, s.alpha, s.by = false, true, "#"
	}
	if !s.unsorted {
		s.sort(c, elements)
	} else if s.descending && k != kind.Set {
		slices.Reverse(elements)
	}
	if elements = elements[min(max(s.offset, 0), int64(len(elements))):]; s.limit >= 0 {
		elements = elements[:min(s.limit, int64(len(elements)))]
	}
	if s.gets == nil {
		s.gets = []string{"#"}
	}
	b, size := dt.New(dt.ListStore), 0
	if s.destination == nil {
		c.Array(len(elements) * len(s.gets))
	}
	for _, element := range elements {
		for _, pattern := range s.gets {
			value, found := lookUp(c, pattern, element)
			switch size = spent(size, value); {
			case s.destination != nil:
				b = b.Text(value)
			case found:
				c.Bulk(value)
			default:
				c.Null()
			}
		}
	}
	if s.destination != nil {
		c.answerOver(s.destination, b)
	}
}
