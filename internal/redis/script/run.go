package script

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/redis/script/lua"
)

// run is a machine with its task. Other goroutines read task and began, under the engine's mutex.
type run struct {
	*lua.Machine
	task
	cfg   *Config
	began time.Time

	mayWrite bool
	logged   int
	loading  *registry // nil unless a library's code is running

	inner command.Call // for the script's commands
	reply resp.Writer  // of the last of them
	words []string
}

func runOf(a lua.Args) *run {
	r, _ := a.Host.(*run)
	return r
}

// forget drops all that one script could leave to the next.
func (r *run) forget() {
	const keep = 4 << 10
	if cap(r.reply.B) > keep || cap(r.words) > keep/16 {
		r.reply.B, r.words = nil, nil
	}
	clear(r.words[:cap(r.words)])
	r.task, r.inner, r.reply.RESP3, r.mayWrite, r.logged, r.loading = task{}, command.Call{}, false, false, 0, nil
}

// keysAndArgs splits what follows the number of keys.
func keysAndArgs(c *command.Call, notNumber command.Error) (keys, args []string) {
	n, ok := command.ParseInt(c.Args[2])
	command.Require(ok, notNumber)
	command.Require(n <= int64(len(c.Args)-3), "ERR Number of keys can't be greater than number of args")
	command.Require(n >= 0, "ERR Number of keys can't be negative")
	return c.Args[3 : 3+n], c.Args[3+n:]
}

// list does not copy the strings, which outlast the run.
func (r *run) list(items []string) lua.Value {
	t := r.NewTable(len(items), 0)
	for i, item := range items {
		r.Charge(int64(len(item)) + 24)
		r.SetItem(t, i+1, lua.String(item))
	}
	return t
}

// execute replies with what body returns, or with its error.
func (e *engine) execute(t task, f flags, body func(*run) lua.Value) {
	c := t.call
	mayWrite := f.admit(c)
	failure := e.confine(t, func(r *run) {
		r.mayWrite, r.inner = mayWrite, command.Call{Writer: &r.reply, Context: c.Context, DB: c.DB, Cache: c.Cache, ReadOnly: c.ReadOnly, Script: true}
		out := replier{c.Writer, r, len(c.B)}
		out.value(body(r), 0)
	})
	if failure == nil {
		return
	}
	text := errorText(failure)
	if failure.Source != "" {
		text += fmt.Sprintf(" script: %s, on %s:%d.", t.name, failure.Source, failure.Line)
	}
	panic(command.Error(text))
}

func errorText(failure *lua.Error) string {
	const longest = 1 << 20
	text, code := failure.Error(), "ERR "
	if t, ok := failure.Value.(*lua.Table); ok {
		reply, _ := lua.ToString(t.Field("err"))
		text, code = cmp.Or(reply, "ERR unknown error"), ""
	}
	return code + lua.CString(text[:min(len(text), longest)])
}

// record returns a table of one field.
func (r *run) record(field string, v lua.Value) *lua.Table {
	t := r.NewTable(0, 1)
	r.Set(t, lua.String(field), v)
	return t
}

// errorReply returns the table that stands for an error, whose first word is its code.
func (r *run) errorReply(text string) *lua.Table {
	code, message, found := strings.Cut(lua.CString(text), " ")
	if !found {
		code, message = "ERR", code
	}
	return r.record("err", r.NewString(code+" "+strings.Trim(message, "\r\n")))
}

func (r *run) require(ok bool, problem string) {
	if !ok {
		r.Throw(r.errorReply("ERR " + problem))
	}
}

// readWords makes a command of Lua's values.
func (r *run) readWords(values []lua.Value) (problem string) {
	r.words = r.words[:0]
	for _, v := range values {
		switch v := v.(type) {
		case lua.String:
			r.words = append(r.words, string(v))
		case lua.Number:
			r.words = append(r.words, lua.FormatNumber(float64(v), 17))
		default:
			return "Lua redis lib command arguments must be strings or integers"
		}
	}
	if len(values) == 0 {
		return "Please specify at least one argument for this redis lib call"
	}
	return ""
}

// find returns the command that the words name, or why the script may not call it.
func (r *run) find() (_ *command.Spec, problem string) {
	spec, err := r.cfg.Table.Find(r.words)
	const forbidden = "This Redis command is not allowed from script"
	switch {
	case err != "" && r.cfg.Omitted(r.words):
		return nil, forbidden
	case strings.HasPrefix(string(err), "ERR unknown"):
		return nil, "Unknown Redis command called from script"
	case err != "":
		return nil, "Wrong number of args calling Redis command from script"
	case spec.Has(command.NoScript) || spec.Run == nil && spec.Name != "select":
		return spec, forbidden
	case !r.permitted(spec):
		return spec, "The user executing the script can't run this command or subcommand"
	case spec.Has(command.Write|command.MayReplicate) && !r.mayWrite:
		return spec, "Write commands are not allowed from read-only scripts."
	}
	return spec, ""
}

func (r *run) permitted(spec *command.Spec) bool {
	return !r.call.ReadOnly || !spec.Has(command.Write|command.Admin) && (!spec.Has(command.PubSub) || !spec.Has(command.MayReplicate))
}

// command runs one for the script, and returns its reply.
func (r *run) command(values []lua.Value) (reply lua.Value, failed bool) {
	var spec *command.Spec
	problem := r.readWords(values)
	if problem == "" {
		spec, problem = r.find()
	}
	if problem != "" {
		return r.errorReply("ERR " + problem), true
	}
	size := int64(0)
	for _, word := range r.words { // one string may be there many times, and the command may copy each
		size += int64(len(word))
	}
	if size > r.cfg.Memory {
		r.Halt(lua.ErrMemory)
	}
	r.cfg.Show(r.inner.Cache, r.words)
	if r.reply.B = r.reply.B[:0]; spec.Name == "select" {
		r.selectCache()
	} else if err := r.inner.Run(spec, r.words); err != nil {
		r.Halt(err)
	}
	in := replyReader{r, r.reply.B}
	return in.value(), resp.Type(r.reply.B[0]) == resp.Error
}

func (r *run) selectCache() {
	if cache, err := r.cfg.Select(r.words[1]); err != nil {
		r.reply.Error(err.Error())
	} else {
		r.inner.Cache = cache
		r.reply.OK()
	}
}
