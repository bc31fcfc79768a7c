package router

import (
	"context"
	"errors"
	"time"

	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

// series is the DB of commands that add to one collection, and are to do so in one write.
// It notes their requests, and answers each with zero.
type series struct {
	command.DB // nil, as such a command has no use for the rest
	request    datatype.Builder
	op         datatype.Op
}

func (q *series) Collect(_ string, _ []string, r kind.Request, _ time.Duration, _ string) string {
	op := datatype.Op(r[1])
	if len(q.request) == 0 {
		q.request, q.op = datatype.NewIn(q.request, datatype.Series).Int(int(op)), op
	}
	command.Require(op == q.op && op.Joins(), command.ErrSyntax)
	q.request = q.request.Text(string(r[2:]))
	return string(rune(datatype.TagInt)) + "\x00"
}

// Watched reports whether anyone follows the changes of the selected database.
func (s *Session) Watched() bool { return s.router.node.Watched(s.DB.Local) }

// RunSeries runs commands of one spec that add to the same key as one write, and appends their
// replies. next gives the arguments of each after the first, and then nil. If it reports false
// it has done nothing, and they must be run one by one: some are not fit for it, or would fail.
func (s *Session) RunSeries(ctx context.Context, spec *command.Spec, args []string, next func() []string, out *resp.Writer) bool {
	q, start, count := &s.series, len(out.B), 0
	q.request, s.key[0] = q.request[:0], args[1]
	s.call = command.Call{Writer: out, Context: ctx, DB: q, Cache: s.DB.Name}
	defer func() { s.call, s.key[0] = command.Call{}, "" }()
	for ; args != nil; args, count = next(), count+1 {
		fit := s.call.Run(spec, args) == nil && string(out.B[start:]) == ":0\r\n"
		if out.B = out.B[:start]; !fit {
			return false
		}
	}
	s.willWrite(s.key[0])
	reply, err := s.DB.Do(ctx, s.key[:], q.request.Request(), proto.Options{Event: s.call.Event})
	r := datatype.Read(reply)
	if err == nil && r.Failure() != 0 || errors.Is(err, proto.ErrFull) || errors.Is(err, proto.ErrTooLarge) {
		return false
	}
	for range count {
		if err != nil {
			out.Error(ErrorText(err))
		} else {
			out.Int64(r.Int64())
		}
	}
	return true
}
