package endpoint

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
)

// family is one of the three kinds of subscription.
type family uint8

const (
	channels family = iota
	patterns
	shardChannels
	families
)

// prefix starts the names of the family's commands and messages.
func (f family) prefix() string { return [families]string{"", "p", "s"}[f] }

// filter returns what a subscription of the family selects on a bus.
func (f family) filter(bus database, text string) proto.Filter {
	switch f {
	case patterns:
		return proto.Filter{Space: proto.CacheIDOf(string(bus)), Kind: proto.PatternFilter, Text: text}
	case shardChannels:
		return proto.Filter{Space: proto.CacheIDOf(proto.Reserved + "sharded." + string(bus)), Text: text}
	}
	return proto.Filter{Space: proto.CacheIDOf(string(bus)), Text: text}
}

// subscriptionOverhead is about what one takes beside its text, here and in the broker.
const subscriptionOverhead = 512

type subscription struct {
	*messaging.Subscription
	notifiedOf []database // whose keyspace notifications it may match
}

// subscriptions is a connection's.
type subscriptions struct {
	count          int
	bytes, charged int
	inbox          *messaging.Inbox
	stopPump       func()

	mu sync.Mutex // held to change by, and to push what it lets through
	by [families]map[string]subscription
}

func (s *Server) definePubSub() {
	def := s.definer("pubsub")
	for f := range families {
		var keys command.Keys
		if f == shardChannels {
			keys = command.Keys{First: 1, Last: -1, Step: 1}
		}
		const flags = command.PubSub | command.NoScript
		s.define(&command.Spec{Name: f.prefix() + "subscribe", Arity: -2, Flags: flags, Group: "pubsub", Keys: keys},
			func(c *conn, args []string) { c.subscribe(f, args[1:]) })
		s.define(&command.Spec{Name: f.prefix() + "unsubscribe", Arity: -1, Flags: flags, Group: "pubsub", Keys: keys},
			func(c *conn, args []string) { c.unsubscribe(f, args[1:]) })
	}
	s.definePublish(channels, command.Keys{})
	s.definePublish(shardChannels, command.OneKey())
	for f, name := range map[family]string{channels: "pubsub|", shardChannels: "pubsub|shard"} {
		def(name+"channels", -2, command.PubSub, func(c *conn, args []string) {
			command.Require(len(args) <= 3, errSubcommand(args))
			names := s.subscribed(f, c.db)
			c.Bulks(slices.DeleteFunc(names, func(name string) bool { return len(args) == 3 && !glob.Match(args[2], name) })...)
		})
		def(name+"numsub", -2, command.PubSub, func(c *conn, args []string) {
			c.Array(2 * len(args[2:]))
			for _, name := range args[2:] {
				c.Bulk(name)
				c.Int(s.engine.Messages().Broker().Subscriptions(f.filter(c.db, name)))
			}
		})
	}
	def("pubsub|numpat", 2, command.PubSub, func(c *conn, _ []string) { c.Int(len(s.subscribed(patterns, c.db))) })
}

func errSubcommand(args []string) command.Error {
	return command.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try %s HELP.", args[1], strings.ToUpper(args[0]))
}

// subscribed returns the names that anyone in the cluster subscribes to.
func (s *Server) subscribed(f family, bus database) []string {
	filter := f.filter(bus, "")
	return slices.Sorted(slices.Values(s.engine.Messages().Broker().Filters(filter.Space, filter.Kind)))
}

func (s *Server) definePublish(f family, keys command.Keys) {
	spec := &command.Spec{Name: f.prefix() + "publish", Arity: 3, Flags: command.PubSub | command.Fast | command.MayReplicate, Group: "pubsub", Keys: keys}
	spec.Run = func(c *command.Call) {
		command.Require(!c.ReadOnly, command.Errorf("NOPERM this user has no permissions to run the '%s' command", spec.Name))
		checkMessage(c.Args[1], c.Args[2])
		c.DB.Publish(command.Message{Sharded: f == shardChannels, Cache: c.Cache, Channel: strings.Clone(c.Args[1]), Text: strings.Clone(c.Args[2])})
		c.Int(s.audience(f, database(c.Cache), c.Args[1]))
	}
	s.define(spec, func(c *conn, args []string) {
		checkMessage(args[1], args[2])
		n, err := s.publish(c.ctx, f, c.db, args[1], args[2])
		command.Must(err)
		c.Int(n)
	})
}

func checkMessage(channel, text string) {
	command.Require(len(channel) <= proto.MaxKey && len(text) <= proto.MaxValue, "ERR a channel's name may have 65535 bytes, and a message 32 MiB")
}

func (s *Server) publish(ctx context.Context, f family, bus database, channel, text string) (receivers int, err error) {
	return s.engine.Messages().Publish(ctx, proto.Key{Cache: f.filter(bus, "").Space, Name: channel}, text)
}

// audience counts the subscriptions that a message would go to.
func (s *Server) audience(f family, bus database, channel string) int {
	broker := s.engine.Messages().Broker()
	n := broker.Subscriptions(f.filter(bus, channel))
	if f == channels {
		for _, pattern := range s.subscribed(patterns, bus) {
			if glob.Match(pattern, channel) {
				n += broker.Subscriptions(patterns.filter(bus, pattern))
			}
		}
	}
	return n
}

func (c *conn) subscribe(f family, names []string) {
	subs, bytes := &c.subs, 0
	for _, name := range names {
		command.Require(len(name) <= proto.MaxKey && (f != patterns || len(name) <= proto.MaxPattern),
			"ERR a channel's name may have 65535 bytes, and a pattern 1024")
		bytes += len(name) + subscriptionOverhead
	}
	command.Must(c.s.canSubscribe())
	command.Require(int64(subs.bytes+bytes) <= c.s.budget.limit/4 && c.resize(&subs.charged, subs.bytes+bytes),
		"ERR there is no room for more subscriptions within MaxBufferBytes")
	c.startPump()
	var awaited []*messaging.Subscription
	for _, name := range names {
		if _, ok := subs.by[f][name]; !ok {
			awaited = append(awaited, c.addSubscription(f, strings.Clone(name))...)
		}
		c.confirm(f, "subscribe", &name)
	}
	c.resize(&subs.charged, subs.bytes)
	if err := c.s.awaitReady(c.ctx, c.s.timeout(), awaited...); err != nil {
		c.closing = true // as some of them may be in force
		command.Must(err)
	}
}

// addSubscription returns what must be ready before no message for it can be missed.
func (c *conn) addSubscription(f family, name string) (awaited []*messaging.Subscription) {
	subs := &c.subs
	sub := subscription{notifiedOf: c.notifiable(f, name)}
	for _, db := range sub.notifiedOf {
		awaited = append(awaited, c.s.listen(c, db, +1))
	}
	subs.mu.Lock()
	defer subs.mu.Unlock()
	sub.Subscription = c.s.subscribers().Subscribe(subs.inbox, []proto.Filter{f.filter(c.db, name)})
	if subs.by[f] == nil {
		subs.by[f] = map[string]subscription{}
	}
	subs.by[f][name] = sub
	subs.count, subs.bytes = subs.count+1, subs.bytes+len(name)+subscriptionOverhead
	c.edit(func() { c.subscribed[f]++ })
	return append(awaited, sub.Subscription)
}

func (c *conn) removeSubscription(f family, name string) {
	subs := &c.subs
	sub, ok := subs.by[f][name]
	if !ok {
		return
	}
	subs.mu.Lock()
	if delete(subs.by[f], name); len(subs.by[f]) == 0 {
		subs.by[f] = nil
	}
	subs.mu.Unlock()
	c.s.subscribers().Cancel(sub.Subscription)
	for _, db := range sub.notifiedOf {
		c.s.listen(c, db, -1)
	}
	subs.count, subs.bytes = subs.count-1, subs.bytes-len(name)-subscriptionOverhead
	c.edit(func() { c.subscribed[f]-- })
}

func (c *conn) confirm(f family, verb string, name *string) {
	c.Push(3)
	if c.Bulk(f.prefix() + verb); name == nil {
		c.Null()
	} else {
		c.Bulk(*name)
	}
	if f == shardChannels {
		c.Int(c.subscribed[shardChannels])
	} else {
		c.Int(c.subscribed[channels] + c.subscribed[patterns])
	}
}

func (c *conn) unsubscribe(f family, names []string) {
	before := c.subs.count
	if len(names) == 0 {
		names = slices.Sorted(maps.Keys(c.subs.by[f]))
	}
	for _, name := range names {
		if c.removeSubscription(f, name); !c.tx.running {
			c.B = c.out.takeHeld(c.B) // no message may follow the confirmation
		}
		c.confirm(f, "unsubscribe", &name)
	}
	if len(names) == 0 {
		c.confirm(f, "unsubscribe", nil)
	}
	if c.subs.count != before {
		c.resize(&c.subs.charged, c.subs.bytes)
		c.s.spreadFilters(c.ctx)
	}
}

func (c *conn) unsubscribeAll() {
	subs := &c.subs
	if subs.inbox == nil {
		return
	}
	for f := range families {
		for name := range subs.by[f] {
			c.removeSubscription(f, name)
		}
	}
	subs.stopPump()
	subs.inbox = nil
	c.resize(&subs.charged, 0)
	c.s.spreadFilters(c.ctx)
}

func (c *conn) startPump() {
	if c.subs.inbox != nil {
		return
	}
	ctx, cancel := context.WithCancel(c.ctx)
	inbox, done := messaging.NewInbox(), make(chan struct{})
	c.subs.inbox, c.subs.stopPump = inbox, func() { cancel(); <-done }
	go func() {
		defer close(done)
		defer c.contain()
		var w resp.Writer
		subscribers := c.s.subscribers()
		for taken := subscribers.Take(ctx, inbox, nil); len(taken) > 0; taken = subscribers.Take(ctx, inbox, taken[:0]) {
			c.deliver(&w, taken)
			if clear(taken); cap(w.B) > 2*allowance {
				w.B = nil
			}
		}
	}()
}

// deliver sends messages. Redis has no way to say that some were lost but to lose the connection.
func (c *conn) deliver(w *resp.Writer, messages []messaging.Message) {
	if size := messages[len(messages)-1].Size(); size > allowance { // only the last can be large
		if !c.reserve(size) {
			c.drop(noRoom)
			return
		}
		defer c.account.charge(-size)
	}
	c.subs.mu.Lock()
	defer c.subs.mu.Unlock()
	p, _ := c.snapshot()
	w.B, w.RESP3 = w.B[:0], p.resp3
	for i := range messages {
		m := &messages[i]
		if m.Gap() {
			if p.subscribed != [families]int{} {
				c.push(w.B)
				c.drop(lostMessages)
				return
			}
			continue
		}
		for f, text := channels, m.For.Filters[0].Text; f < families; f++ {
			if c.subs.by[f][text].Subscription == m.For {
				appendMessage(w, f, text, m.Name, m.Payload)
				break
			}
		}
	}
	c.push(w.B)
}

const lostMessages = "messages for it may have been lost, through a failure in the cluster or by its falling behind"

func appendMessage(w *resp.Writer, f family, pattern, channel, text string) {
	if f == patterns {
		w.Push(4)
		w.Bulk("pmessage")
		w.Bulk(pattern)
	} else {
		w.Push(3)
		w.Bulk(f.prefix() + "message")
	}
	w.Bulk(channel)
	w.Bulk(text)
}

func (s *Server) timeout() time.Duration { return s.engine.Shard().Config.Timeout }
