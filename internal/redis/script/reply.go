package script

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

const maxReplyDepth = 1000

// replyReader turns a command's reply into Lua's values. It does without a tree of
// resp.Value, which could be many times the size of the reply before anything was charged.
type replyReader struct {
	*run
	rest []byte
}

func (in *replyReader) value() lua.Value {
	end := bytes.IndexByte(in.rest, '\r')
	mark, text := resp.Type(in.rest[0]), proto.View(in.rest[1:end])
	in.rest = in.rest[end+2:]
	switch mark {
	case resp.Status:
		return in.record("ok", in.NewString(text))
	case resp.Error:
		return in.errorReply(text)
	case resp.BigNumber:
		return in.record("big_number", in.NewString(text))
	case resp.Double:
		f, _ := lua.ToNumber(lua.String(text))
		return in.record("double", lua.Number(f))
	case resp.Boolean:
		return lua.Bool(text == "t")
	case resp.Null:
		return lua.Nil()
	}
	n, _ := strconv.ParseInt(text, 10, 64)
	if mark == resp.Integer {
		return lua.Number(n)
	} else if n < 0 {
		return lua.Bool(false)
	}
	return in.counted(mark, int(n))
}

func (in *replyReader) counted(mark resp.Type, n int) lua.Value {
	switch mark {
	case resp.Bulk, resp.Verbatim:
		text := proto.View(in.rest[:n])
		if in.rest = in.rest[n+2:]; mark == resp.Bulk {
			return in.NewString(text)
		}
		t := in.record("string", in.NewString(text[4:]))
		in.Set(t, lua.String("format"), in.NewString(text[:3]))
		return in.record("verbatim_string", t)
	case resp.Map:
		t := in.NewTable(0, 0)
		for range n {
			in.Set(t, in.value(), in.value())
		}
		return in.record("map", t)
	case resp.Set:
		t := in.NewTable(0, 0)
		for range n {
			in.Set(t, in.value(), lua.Bool(true))
		}
		return in.record("set", t)
	}
	t := in.NewTable(n, 0)
	for i := range n {
		in.SetItem(t, i+1, in.value())
	}
	return t
}

// replier turns what a script returns into a reply. A table may be in it many times.
type replier struct {
	*resp.Writer
	run   *run
	start int // of the reply, in the buffer
}

// room ends the run unless the reply may grow by n bytes.
func (w *replier) room(n int) {
	w.run.Tick()
	if size := len(w.B) - w.start + n; size > kind.MaxReply {
		w.run.Halt(command.ErrReplyTooLarge)
	} else if int64(size) > w.run.cfg.Memory {
		w.run.Halt(lua.ErrMemory)
	}
}

func (w *replier) text(v lua.Value) (string, bool) {
	s, ok := v.(lua.String)
	w.room(len(s))
	return string(s), ok
}

func (w *replier) value(v lua.Value, depth int) {
	if text, ok := w.text(v); ok {
		w.Bulk(text)
		return
	}
	switch v := v.(type) {
	case lua.Number:
		w.Int64(lua.Truncate(float64(v)))
	case lua.Bool:
		w.boolean(bool(v))
	case *lua.Table:
		if depth == maxReplyDepth {
			w.run.Halt(command.Error("ERR reached lua stack limit"))
		} else if !w.scalar(v) {
			w.aggregate(v, depth+1)
		}
	default:
		w.Null()
	}
}

func (w *replier) boolean(v bool) {
	switch script3 := w.run.reply.RESP3; {
	case script3 && w.RESP3 && v:
		w.Raw("#t\r\n")
	case script3 && w.RESP3:
		w.Raw("#f\r\n")
	case script3 || v:
		w.Bit(v)
	default:
		w.Null()
	}
}

// scalar writes a table that stands for one value, if t is one.
func (w *replier) scalar(t *lua.Table) bool {
	verbatim, _ := t.Field("verbatim_string").(*lua.Table)
	format, hasFormat := verbatim.Field("format").(lua.String)
	if text, ok := w.text(t.Field("err")); ok {
		w.Error(strings.Trim(lua.CString(text), "\r\n"))
	} else if text, ok := w.text(t.Field("ok")); ok {
		w.Status(lua.CString(text))
	} else if f, ok := t.Field("double").(lua.Number); ok {
		w.Double(float64(f))
	} else if text, ok := w.text(t.Field("big_number")); ok {
		if text = strings.NewReplacer("\r", " ", "\n", " ").Replace(text); w.RESP3 {
			w.Raw("(" + text + "\r\n")
		} else {
			w.Bulk(text)
		}
	} else if text, ok := w.text(verbatim.Field("string")); ok && hasFormat {
		if w.Verbatim(text); w.RESP3 {
			copy(w.B[len(w.B)-len(text)-len("txt:\r\n"):], (lua.CString(string(format[:min(len(format), 3)])) + "   ")[:3])
		}
	} else {
		return false
	}
	return true
}

func (w *replier) aggregate(t *lua.Table, depth int) {
	if pairs, ok := t.Field("map").(*lua.Table); ok {
		w.Map(pairs.Count())
		for key, value := range pairs.All() {
			w.value(key, depth)
			w.value(value, depth)
		}
		return
	} else if members, ok := t.Field("set").(*lua.Table); ok {
		w.Set(members.Count())
		for member := range members.All() {
			w.value(member, depth)
		}
		return
	}
	n := 0
	for !lua.IsNil(t.Item(n + 1)) {
		n++
	}
	w.Array(n)
	for i := range n {
		w.value(t.Item(i+1), depth)
	}
}
