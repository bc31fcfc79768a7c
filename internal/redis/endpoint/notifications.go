package endpoint

import (
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/glob"
	"github.com/shoalcache/shoal/internal/messaging"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/resp"
	"github.com/shoalcache/shoal/internal/slot"
)

// Keyspace notifications are never published. Each server makes them from key events, for
// its own subscribers and by its own setting.

const allClasses = "g$lshzxetd"

// parseClasses checks a value of notify-keyspace-events, and spells out its A.
func parseClasses(text string) (classes string, ok bool) {
	text = strings.ReplaceAll(text, "A", allClasses)
	for _, letter := range allClasses + "nKE" {
		if strings.ContainsRune(text, letter) {
			classes += string(letter)
		}
	}
	return classes, strings.Trim(text, classes) == ""
}

func classOf(event string) byte {
	switch event {
	case command.Unannounced:
		return '-'
	case "new":
		return 'n'
	case "expired":
		return 'x'
	case "evicted":
		return 'e'
	case "set", "setrange", "setbit", "append", "incrby", "incrbyfloat", "pfadd":
		return '$'
	case "rpush", "rpop", "sortstore":
		return 'l'
	}
	if i := strings.IndexByte("lshzgx", event[0]); i >= 0 {
		return "lshzzt"[i]
	}
	return 'g'
}

func (k *keyEvents) notifying() bool {
	return strings.ContainsAny(k.classes, "KE") && strings.ContainsAny(k.classes, allClasses+"n")
}

// setClasses returns the subscriptions that the new setting needs.
func (s *Server) setClasses(classes string) (awaited []*messaging.Subscription) {
	k := &s.events
	k.mu.Lock()
	defer k.mu.Unlock()
	k.classes = classes
	for _, w := range k.watches {
		awaited = append(awaited, s.need(w.db, 0, 0))
	}
	return awaited
}

// notifiable returns the databases whose notifications a subscription may match: the one
// that it names, or else database 0 and the selected one.
func (c *conn) notifiable(f family, text string) []database {
	const start = "__key"
	literal := text
	if i := strings.IndexAny(text, `*?[\`); i >= 0 && f == patterns {
		literal = text[:i]
	}
	if f == shardChannels || !strings.HasPrefix(literal, start) && (literal == text || !strings.HasPrefix(start, literal)) {
		return nil
	}
	_, rest, _ := strings.Cut(text, "@")
	if name, _, ok := strings.Cut(rest, "__:"); ok && (f != patterns || !strings.ContainsAny(name, `*?[\`)) {
		if strings.HasPrefix(name, proto.Reserved) { // as SELECT refuses it
			return nil
		}
		return []database{databaseCalled(name)}
	}
	return slices.Compact([]database{firstDatabase, c.db})
}

// listen adds or removes one of a client's needs for a database's notifications.
func (s *Server) listen(c *conn, db database, change int) *messaging.Subscription {
	k := &s.events
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.listeners[c] += change; k.listeners[c] == 0 {
		delete(k.listeners, c)
	}
	return s.need(db, 0, change)
}

// notify tells the listeners of what has happened to a key. The caller holds the lock.
func (s *Server) notify(db database, key, events string) {
	k := &s.events
	if s.cfg.Redirect && s.directory.elsewhere(slot.RangeOf(key)) != nil {
		return
	}
	for event := range strings.FieldsSeq(events) {
		if strings.IndexByte(k.classes, classOf(event)) < 0 {
			continue
		}
		if strings.Contains(k.classes, "K") {
			k.tell("__keyspace@"+db.label()+"__:"+key, event)
		}
		if strings.Contains(k.classes, "E") {
			k.tell("__keyevent@"+db.label()+"__:"+event, key)
		}
	}
}

func (k *keyEvents) tell(channel, text string) {
	var w resp.Writer
	for c := range k.listeners {
		c.subs.mu.Lock()
		p, _ := c.snapshot()
		w.B, w.RESP3 = w.B[:0], p.resp3
		if _, ok := c.subs.by[channels][channel]; ok {
			appendMessage(&w, channels, "", channel, text)
		}
		for pattern, sub := range c.subs.by[patterns] {
			if sub.notifiedOf != nil && glob.Match(pattern, channel) {
				appendMessage(&w, patterns, pattern, channel, text)
			}
		}
		c.push(w.B)
		c.subs.mu.Unlock()
	}
}
