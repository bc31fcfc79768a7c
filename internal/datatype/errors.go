package datatype

import "strconv"

// Error is why an operation failed. It changed nothing. The numbers travel.
type Error uint8

// Each has the text below.
const (
	ErrMalformed       Error = 1
	ErrUnknownOp       Error = 2
	ErrDamaged         Error = 3
	ErrWrongType       Error = 4
	ErrElementTooLarge Error = 5
	ErrRequestTooLarge Error = 6
	ErrReplyTooLarge   Error = 7
	ErrWriteTooLarge   Error = 8
	ErrOverflow        Error = 9
	ErrNaN             Error = 10
	ErrNotInteger      Error = 11
	ErrNotFloat        Error = 12
	ErrNoKey           Error = 13
	ErrNoElement       Error = 14
	ErrBitOffset       Error = 15
	ErrNotHyperLogLog  Error = 16
	ErrBadHyperLogLog  Error = 17
	ErrPosition        Error = 18
	ErrDistance        Error = 19
	ErrIDTooSmall      Error = 20
	ErrIDsExhausted    Error = 21
	ErrNoGroup         Error = 22
	ErrGroupExists     Error = 23
	ErrStreamCounters  Error = 24
	ErrNameTooLong     Error = 25
	ErrStreamGone      Error = 26
	ErrGroupGone       Error = 27
)

var errorTexts = [...]string{
	ErrMalformed:       "the request or its reply is malformed",
	ErrUnknownOp:       "the key's owner does not know this operation",
	ErrDamaged:         "the stored collection is damaged; delete the key",
	ErrWrongType:       "the key holds another kind of thing",
	ErrElementTooLarge: "an element is over 32 MiB",
	ErrRequestTooLarge: "the call has over 40 MiB of arguments, or over 4,096 keys; split it",
	ErrReplyTooLarge:   "the reply would be over 40 MiB; ask for less, or page through the collection with All",
	ErrWriteTooLarge:   "the call would write over 72 MiB, or more than a collection can hold; build the result in parts",
	ErrOverflow:        "the result is out of its type's range",
	ErrNaN:             "a score or a result is not a number; use a real one, and do not add opposite infinities",
	ErrNotInteger:      "the field does not hold an integer",
	ErrNotFloat:        "the field or the increment is not a number",
	ErrNoKey:           "the collection does not exist",
	ErrNoElement:       "there is no such element",
	ErrBitOffset:       "a bit's offset is out of range; use 0 to 4,294,967,295",
	ErrNotHyperLogLog:  "the bytes are not a HyperLogLog of Redis's",
	ErrBadHyperLogLog:  "the HyperLogLog's bytes are damaged",
	ErrPosition:        "a position is off the map; use a longitude within ±180 and a latitude within ±85.05112878",
	ErrDistance:        "a radius, width or height is negative or not a number",
	ErrIDTooSmall:      "the ID is not above the stream's last; use a later one",
	ErrIDsExhausted:    "the stream has used the highest ID; start a new stream",
	ErrNoGroup:         "the stream has no such group; create it first",
	ErrGroupExists:     "the stream has a group of that name",
	ErrStreamCounters:  "the stream's counters would contradict its entries",
	ErrNameTooLong:     "the name of a group or a consumer is over 65,535 bytes",
	ErrStreamGone:      "the stream was deleted during the wait",
	ErrGroupGone:       "the group was deleted during the wait",
}

func (e Error) Error() string {
	if e == 0 || int(e) >= len(errorTexts) {
		return "error " + strconv.Itoa(int(e)) + " of a later release"
	}
	return errorTexts[e]
}

// require ends the call with err unless ok. [Apply] recovers, and has only to drop
// the call's edits, as no tree that it was given ever changes.
func require(ok bool, err Error) {
	if !ok {
		panic(err)
	}
}
