package engine

import (
	"github.com/shoalcache/shoal/internal/prefetch"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/store"
	"github.com/shoalcache/shoal/internal/wire"
)

func (l *link) serveRead(in *reader, reply wire.Reply) {
	c := l.e.cache(cacheID(in.u64()))
	if c != nil && len(in.rest) > 128 {
		c.prefetchReads(*in)
	}
	out, tail := l.scratch[:0], ""
	for c != nil && in.more() && len(out)+len(tail) < maxReadReply {
		mode, key := ReadMode(in.u8()), in.key()
		if in.bad {
			break
		}
		out, tail = c.appendItem(append(out, tail...), l, key, mode)
	}
	reply.Send(out, tail)
	l.keepScratch(out)
}

// prefetchReads fetches the entries of a batch side by side.
func (c *Cache) prefetchReads(in reader) {
	var keys [prefetchWindow]string
	n := 0
	for ; n < len(keys) && in.more(); n++ {
		in.u8()
		keys[n] = in.key()
	}
	c.prefetch(keys[:n])
}

// prefetchWindow is about how many entries the processor's cache can take ahead.
const prefetchWindow = 128

func (c *Cache) prefetch(keys []string) {
	var parts [prefetchWindow]store.Part
	for i, key := range keys {
		parts[i] = store.Data(slot.RangeOf(key))
		c.store.Prefetch(parts[i], key, store.ToRead)
	}
	for i, key := range keys {
		c.store.PrefetchEntry(parts[i], key, store.ToRead)
	}
}

// appendItem answers one read for another node.
func (c *Cache) appendItem(b []byte, to *link, key string, mode ReadMode) (_ []byte, value string) {
	r := slot.RangeOf(key)
	if mode&readLease != 0 {
		prefetch.Struct(&c.e.spans[r])
	}
	en, now, ok := c.lookup(r, key, mode)
	if !ok {
		return append(b, byte(statusRetry)), ""
	}
	it := itemOf(en, now, 0)
	if it.Version == 0 || it.Left < 0 && mode&ReadToLoad == 0 {
		return append(b, byte(statusMiss)), ""
	}
	leased := mode&readLease != 0 && it.Left >= 0 && c.e.spans[r].grant(c, en, to, now)
	if mode&ReadNoValue != 0 {
		it.Value = ""
	}
	return it.appendHead(append(b, byte(statusOK)), leased), it.Value
}
