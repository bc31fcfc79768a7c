package eviction

import (
	"math"
	"slices"
)

// Adaptive scores a key by its uses, each of which fades by half in a half-life.
// Scores are handled as base-2 logarithms, so that fading is a subtraction.
//
// The count in a state holds, in its low six bits, the key's past: the score
// that it had just before its last use. Its score is that plus one, faded since
// the stamp. The top two bits count further hits in the same tick. Uses that
// close together are mostly one piece of work touching a key again, and say
// little about the future, so only a full burst of them counts, and only once.
const (
	pastBits  = 6
	pastMask  = 1<<pastBits - 1
	fullBurst = 3
)

// levels gives, for each code of a past, its logarithm and that of the score
// after one more use. Code 0 is no past. Steps are fine where uses add up, and
// coarse where a past only tells how long ago a single use was.
var levels = func() (l struct{ past, score [pastMask + 1]float32 }) {
	const highest, finest, coarseBelow, coarseRatio = 3.5, 0.125, -2, 1.25
	past := highest
	for code := pastMask; code > 0; code-- {
		l.past[code], l.score[code] = float32(past), float32(math.Log2(1+math.Exp2(past)))
		if past > coarseBelow {
			past -= finest
		} else {
			past *= coarseRatio
		}
	}
	l.past[0] = -math.MaxFloat32
	return l
}()

// codeOf returns the code for a score. It rounds down, but for half a fine step.
func codeOf(score float32) uint32 {
	i, _ := slices.BinarySearch(levels.past[:], score+1.0/16)
	return uint32(max(i-1, 0))
}

// scoreOf returns the score of s at tick, given the half-life in ticks.
func scoreOf(s state, tick uint32, halfLife float32) float32 {
	return levels.score[s.count()&pastMask] - float32(s.age(tick))/halfLife
}

// pastOf is scoreOf without the last use.
func pastOf(s state, tick uint32, halfLife float32) float32 {
	return levels.past[s.count()&pastMask] - float32(s.age(tick))/halfLife
}

func adaptiveHit(s state, tick uint32, halfLife float32) state {
	burst := s.count() >> pastBits
	switch {
	case s.age(tick) > 0:
		burst = 0
	case burst == fullBurst:
		return s
	case burst < fullBurst-1:
		return s.used(tick, s.count()+1<<pastBits)
	default:
		burst = fullBurst
	}
	return s.used(tick, burst<<pastBits|codeOf(scoreOf(s, tick, halfLife)))
}
