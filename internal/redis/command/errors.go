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
