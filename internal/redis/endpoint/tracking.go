package endpoint

import (
	"math"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/redis/command"
)

const maxPrefixBytes = 64 << 10

// trackingMode is the options of CLIENT TRACKING.
type trackingMode struct {
	broadcast, optIn, optOut, noLoop bool
}

// tracker is a connection's state of CLIENT TRACKING.
type tracker struct {
	trackingMode
	on      bool
	caching bool // CLIENT CACHING has come, for the next command
	reader  *reader
	watched map[database]*messaging.Subscription
	guessed []string // keys that are remembered only in case the running script reads
}

func (s *Server) defineTracking() {
	s.settings.byName["tracking-table-max-keys"] = s.trackedKeysSetting()
	def := s.definer("connection")
	def("client|tracking", -3, command.NoScript, (*conn).setTracking)
	def("client|trackinginfo", 2, command.NoScript, (*conn).describeTracking)
	def("client|getredir", 2, command.NoScript, func(c *conn, _ []string) { c.Int64(c.redirect) })
	def("client|caching", 3, command.NoScript, func(c *conn, args []string) {
		t := &c.track
		command.Require(t.on, "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
		if oneOf(args[2], "yes", "no") == 0 {
			command.Require(t.optIn, "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
		} else {
			command.Require(t.optOut, "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
		}
		t.caching = true
		c.OK()
	})
}

// trackedKeysSetting limits the table, besides its limit in bytes. Zero lifts it.
func (s *Server) trackedKeysSetting() setting {
	k := &s.events
	most := number(&k.tracked.maxKeys, 1_000_000, 0, math.MaxInt64)
	return setting{most.get, func(c *conn, value string) (func(), string) {
		store, problem := most.prepare(c, value)
		return func() {
			store()
			k.mu.Lock()
			defer k.mu.Unlock()
			k.tracked.makeRoom(0)
		}, problem
	}}
}

// oneOf returns which of the keywords an argument must be.
func oneOf(arg string, keywords ...string) int {
	i := slices.IndexFunc(keywords, func(keyword string) bool { return command.Is(arg, keyword) })
	command.Require(i >= 0, command.ErrSyntax)
	return i
}

func (c *conn) setTracking(args []string) {
	var mode trackingMode
	var prefixes []string
	var target *conn
	for i := 3; i < len(args); i++ {
		switch more := i+1 < len(args); {
		case more && command.Is(args[i], "redirect"):
			command.Require(target == nil, "ERR A client can only redirect to a single other client")
			i++
			target = c.s.client(command.Int64(args[i]))
			command.Require(target != nil, "ERR The client ID you want redirect to does not exist")
		case more && command.Is(args[i], "prefix"):
			i++
			prefixes = append(prefixes, args[i])
		default:
			*[]*bool{&mode.broadcast, &mode.optIn, &mode.optOut, &mode.noLoop}[oneOf(args[i], "bcast", "optin", "optout", "noloop")] = true
		}
	}
	if oneOf(args[2], "on", "off") == 0 {
		c.track.checkChange(mode, len(prefixes))
		c.startTracking(mode, c.track.addPrefixes(mode, prefixes), target)
	} else {
		c.stopTracking()
	}
	c.OK()
}

func (t *tracker) checkChange(to trackingMode, prefixes int) {
	const again = " before disabling tracking for this client, and then re-enabling it with a different mode."
	command.Require(to.broadcast || prefixes == 0, "ERR PREFIX option requires BCAST mode to be enabled")
	command.Require(!t.on || t.broadcast == to.broadcast, "ERR You can't switch BCAST mode on/off"+again)
	command.Require(!to.broadcast || !to.optIn && !to.optOut, "ERR OPTIN and OPTOUT are not compatible with BCAST")
	command.Require(!to.optIn || !to.optOut, "ERR You can't specify both OPTIN mode and OPTOUT mode")
	command.Require((!to.optIn || !t.optOut) && (!to.optOut || !t.optIn), "ERR You can't switch OPTIN/OPTOUT mode"+again)
}

// addPrefixes returns the old prefixes with the new.
func (t *tracker) addPrefixes(mode trackingMode, added []string) (all []string) {
	if t.on {
		all = slices.Clone(t.reader.prefixes)
	}
	old, bytes := len(all), 0
	for _, prefix := range slices.Concat(all, added) {
		bytes += len(prefix) + 64
	}
	command.Require(bytes <= maxPrefixBytes, "ERR a client's prefixes may take 64 KiB in all, at 64 bytes each beside their text")
	for _, prefix := range added {
		i := slices.IndexFunc(all, func(other string) bool { return strings.HasPrefix(other, prefix) || strings.HasPrefix(prefix, other) })
		const rule = " Prefixes for a single client must not overlap."
		if i >= old {
			panic(command.Errorf("ERR Prefix '%s' overlaps with another provided prefix '%s'."+rule, all[i], prefix))
		} else if i >= 0 {
			panic(command.Errorf("ERR Prefix '%s' overlaps with an existing prefix '%s'."+rule, prefix, all[i]))
		}
		all = append(all, strings.Clone(prefix))
	}
	if mode.broadcast && len(added) == 0 && !slices.Contains(all, "") {
		all = append(all, "")
	}
	slices.Sort(all)
	return all
}

func (c *conn) startTracking(mode trackingMode, prefixes []string, target *conn) {
	t, k := &c.track, &c.s.events
	if sub := c.watchSelected(); mode.broadcast {
		err := c.s.canSubscribe()
		if err == nil {
			err = c.s.awaitReady(c.ctx, c.s.timeout(), sub)
		}
		if err != nil && !t.on {
			c.stopTracking()
		}
		command.Must(err)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	r := t.reader
	if r == nil {
		r = &reader{conn: c, prefixes: prefixes}
		k.tracked.add(r)
	}
	r.target, r.prefixes, r.origin = c, prefixes, ""
	var redirect int64
	if target != nil {
		r.target, redirect = target, target.id
	}
	if mode.noLoop {
		r.origin = c.origin()
	}
	t.on, t.trackingMode, t.reader = true, mode, r
	c.data.Tracked, c.data.Origin = true, r.origin
	c.edit(func() { c.redirect, c.broadcast = redirect, mode.broadcast })
}

// watchSelected returns the watch on the selected database. It waits only briefly for a
// new one, since reads can be invalidated at once until it is ready.
func (c *conn) watchSelected() *messaging.Subscription {
	t, k := &c.track, &c.s.events
	sub := t.watched[c.db]
	if sub == nil {
		if t.watched == nil {
			t.watched = map[database]*messaging.Subscription{}
		}
		k.mu.Lock()
		sub = c.s.need(c.db, +1, 0)
		k.mu.Unlock()
		t.watched[c.db] = sub
		_ = c.s.awaitReady(c.ctx, briefly, sub)
	}
	return sub
}

func (c *conn) stopTracking() {
	t, k := &c.track, &c.s.events
	if t.watched == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if t.reader != nil {
		k.tracked.remove(t.reader)
	}
	for db := range t.watched {
		c.s.need(db, -1, 0)
	}
	*t = tracker{}
	c.data.Tracked, c.data.Origin = false, ""
	c.edit(func() { c.redirect, c.broadcast = -1, false })
}

// trackReads remembers the keys that a command is about to read. If it is too late for that,
// or no event would come, it invalidates them.
func (c *conn) trackReads(e *entry, args []string, late bool) {
	t, k := &c.track, &c.s.events
	if t.guessed = nil; !e.Has(command.ReadOnly) && e.Group != "scripting" || t.optIn && !t.caching || t.optOut && t.caching {
		return
	}
	var heard bool
	select {
	case <-c.watchSelected().Ready:
		heard = !late
	default:
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, key := range e.Keys.Of(args) {
		if !heard {
			t.reader.send(key) // which follows the reply
		} else if !t.broadcast {
			if _, had := t.reader.keys[key]; !had && e.Group == "scripting" && !c.tx.running {
				t.guessed = append(t.guessed, key)
			}
			k.tracked.remember(t.reader, key)
		}
	}
}

// settleGuesses follows a script. As in Redis, its keys stay tracked only if it has read something.
func (c *conn) settleGuesses() {
	t, k := &c.track, &c.s.events
	if len(t.guessed) > 0 && !c.data.ScriptRead {
		k.mu.Lock()
		defer k.mu.Unlock()
		for _, key := range t.guessed {
			k.tracked.forget(t.reader, key)
		}
	}
	t.guessed = nil
}

// trackWrites invalidates what a client has just written itself, so that it reads its
// own writes. The events come later, perhaps from another node.
func (c *conn) trackWrites(e *entry, args []string) {
	t, k := &c.track, &c.s.events
	if !e.Has(command.Write) || t.noLoop || t.broadcast {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, key := range e.Keys.Of(args) {
		if k.tracked.forget(t.reader, key) {
			t.reader.send(key)
		}
	}
}

// beginWrite and endWrite go round a command that may write.
func (c *conn) beginWrite(mayBlock bool) {
	if c.track.broadcast && !mayBlock {
		c.s.events.mu.Lock()
		defer c.s.events.mu.Unlock()
		c.track.reader.writing = true
	}
}

func (c *conn) endWrite() {
	if c.s.catchUp(); c.track.broadcast {
		c.s.events.mu.Lock()
		defer c.s.events.mu.Unlock()
		c.track.reader.writing = false
		c.track.reader.sendGathered()
	}
}

func (s *Server) flushTracking() {
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	s.events.tracked.flush()
}

func (c *conn) describeTracking([]string) {
	t := &c.track
	flags := chosen(
		option{"on", t.on}, option{"off", !t.on}, option{"bcast", t.broadcast},
		option{"optin", t.optIn}, option{"caching-yes", t.optIn && t.caching},
		option{"optout", t.optOut}, option{"caching-no", t.optOut && t.caching},
		option{"noloop", t.noLoop}, option{"broken_redirect", t.on && t.reader.target.gone()})
	c.Map(3)
	c.Bulk("flags")
	c.Set(len(flags))
	for _, flag := range flags {
		c.Bulk(flag)
	}
	c.Bulk("redirect")
	c.Int64(c.redirect)
	if c.Bulk("prefixes"); t.on {
		c.Bulks(t.reader.prefixes...)
	} else {
		c.Array(0)
	}
}

type option struct {
	name string
	set  bool
}

func chosen(options ...option) (names []string) {
	for _, o := range options {
		if o.set {
			names = append(names, o.name)
		}
	}
	return names
}
