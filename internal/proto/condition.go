package proto

// OpCondition is a notice of version 2.
const OpCondition Op = 56

// Health is a member's judgement of whether its host lets it run.
type Health uint8

// The states of health. A member that has reported none is of version 1.
const (
	Well       Health = iota + 1
	Recovering        // it is drained, and has not been well for long enough
	Slow              // it keeps stalling
)

// Condition is the body of OpCondition.
type Condition struct {
	Health Health `msgpack:"Health"`
	// Stalled is the share of recent time in which its timers fired late.
	Stalled float64 `msgpack:"Stalled"`
	// Fill is the share of its budget that a slow member's fullest cache used
	// before any of it was drained.
	Fill float64 `msgpack:"Fill"`
}
