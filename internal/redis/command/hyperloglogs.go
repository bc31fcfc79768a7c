package command

import dt "github.com/shoalcache/shoal/internal/datatype"

func hyperLogLogCommands() []*Spec {
	all := everyKey()
	return family("hyperloglog",
		&Spec{Name: "pfadd", Arity: -2, Flags: growsFast, Run: func(c *Call) { c.answer(c.stringOp(dt.SketchAdd).Text(c.Args[2:]...)) }},
		&Spec{Name: "pfcount", Arity: -2, Flags: ReadOnly, Keys: all, Summary: "Keeps no count in the value's header", Run: func(c *Call) {
			c.answerOver(c.Args[1:], c.stringOp(dt.SketchCount))
		}},
		&Spec{Name: "pfmerge", Arity: -2, Flags: grows, Keys: all, Event: "pfadd", Run: func(c *Call) {
			c.over(c.Args[1:], c.stringOp(dt.SketchMerge))
			c.OK()
		}},
	)
}
