package command

import "fmt"

// Error is the text of an error reply, code first.
type Error string

func (e Error) Error() string { return string(e) }

// The errors that many commands give.
const (
	ErrSyntax     Error = "ERR syntax error"
	ErrNotInteger Error = "ERR value is not an integer or out of range"
	ErrNotFloat   Error = "ERR value is not a valid float"
	ErrWrongType  Error = "WRONGTYPE Operation against a key holding the wrong kind of value"
	ErrNoKey      Error = "ERR no such key"
	ErrCrossSlot  Error = "CROSSSLOT Keys in request don't hash to the same slot"

	ErrReplyTooLarge Error = "ERR the reply would be over 40 MiB; ask for less, or use a command of the SCAN family"
)

// Errorf formats an error.
func Errorf(format string, args ...any) Error { return Error(fmt.Sprintf(format, args...)) }

// ErrArity is the error for the wrong number of arguments.
func ErrArity(name string) Error {
	return Error("ERR wrong number of arguments for '" + name + "' command")
}

// Require ends the command with err as its reply, unless ok.
func Require(ok bool, err Error) {
	if !ok {
		panic(err)
	}
}

// Succeeds reports whether parse, which may call Require, gets to its end.
func Succeeds(parse func()) (ok bool) {
	defer func() { ok = recover() == nil }()
	parse()
	return true
}

// Abort is a failure that is not the command's own: its DB could not go on.
type Abort struct{ Err error }

// Must ends the command with no reply, unless err is nil or an [Error].
func Must(err error) {
	if reply, ok := err.(Error); ok { //nolint:errorlint // a reply is never wrapped
		panic(reply)
	} else if err != nil {
		panic(Abort{err})
	}
}
