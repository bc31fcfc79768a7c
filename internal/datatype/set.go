package datatype

import (
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// A set has an item for each member: member → nothing, or its stamps if it is mirrored.

func (c *call) addMember(s *edit, member string) bool {
	return (c.env.Readds || !has(s.View(), member)) && s.Put(member, "")
}

func setAdd(c *call) {
	s, added := c.edit(0, kind.Set), 0
	for c.args.More() {
		if c.addMember(s, c.element()) {
			added++
		}
	}
	c.out.int(added)
}

func setHas(c *call) {
	s := c.read(0, kind.Set)
	c.out.array(func() {
		for c.args.More() {
			c.out.bool(has(s, c.args.Text()))
		}
	})
}

func setSample(c *call) {
	s := c.read(0, kind.Set)
	c.out.array(func() { c.sample(s.Len(), func(i int) { c.out.text(s.At(i).Key) }) })
}

func setPop(c *call) {
	before, s := c.read(0, kind.Set), c.edit(0, kind.Set)
	c.out.array(func() {
		c.sample(before.Len(), func(i int) {
			member := before.At(i).Key
			require(s.Delete(member), ErrMalformed) // a negative count drew it twice
			c.out.text(member)
		})
	})
}

func setMove(c *call) {
	source, member := c.edit(0, kind.Set), c.args.Text()
	if source.View().Len() == 0 {
		c.out.bool(false)
		return
	}
	destination, found := c.edit(1, kind.Set), has(source.View(), member)
	if found && source != destination {
		source.Delete(member)
		c.addMember(destination, member)
	}
	c.out.bool(found)
}

func setCombine(c *call) {
	how, inputs := c.combination(), c.inputs(0, kind.Set)
	c.out.array(func() {
		if s := c.keys[0].Root; len(c.keys) == 1 { // a walk is quicker than a seek for each
			for it := range s.Ascend(0, s.Len()) {
				c.out.text(it.Key)
			}
			return
		}
		for m := range Combine(how, Sum, inputs) {
			c.out.text(m.Member)
		}
	})
}

func setStore(c *call) {
	result := appender{c: c, e: c.overwrite(kind.Set)}
	for m := range Combine(c.combination(), Sum, c.inputs(1, kind.Set)) {
		result.add(m.Member, "")
	}
	result.flush()
	c.out.int(result.e.View().Len())
}

func setScan(c *call) {
	s := c.read(0, kind.Set)
	c.scan(s, "", s.Len(), func(it tree.Item) { c.out.text(it.Key) })
}
