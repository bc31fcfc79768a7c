package proto

import (
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/tree"
)

// An owner whose program has no keyspace lacks the operations on collections. So a
// caller fetches the trees, runs its request itself, and sends the patches back under
// compare-and-swap.

// ProxyFunction is like CollectFunction, but every node has it, and it runs [Proxy].
const ProxyFunction = Reserved + "proxy"

// MaxProxied is the most bytes of collections that are fetched for one request.
const MaxProxied = 8 << 20

// Fetch is the request for all that the keys hold.
const Fetch kind.Request = "\x00"

// The first byte of Proxy's reply.
const (
	proxyRefused = iota
	proxyDone
)

// Proxy answers Fetch and Patches.
func Proxy(r kind.Request, keys []kind.Key, env kind.Env) kind.Outcome {
	reply, ok := []byte{proxyDone}, false
	if r.Writes() {
		ok = patch(readerOf(string(r[1:])), keys)
	} else {
		reply, ok = appendKeys(appendVarint(reply, env.Now), keys)
	}
	if !ok {
		reply = []byte{proxyRefused}
	}
	return kind.Outcome{Reply: View(reply)}
}

func appendKeys(b []byte, keys []kind.Key) (_ []byte, ok bool) {
	for _, k := range keys {
		if int64(len(b)+len(k.Value))+k.Root.Size() > MaxProxied {
			return nil, false
		}
		items, _ := k.Root.AppendChunk(nil, 0, 2*MaxProxied)
		b = appendText(appendText(appendUvarint(append(b, byte(k.Kind)), k.Version), k.Value), View(items))
	}
	return b, true
}

// Fetched decodes the reply to Fetch. It reports false if the keys hold too much.
func Fetched(reply string, names []string) (keys []kind.Key, now int64, ok bool) {
	in := readerOf(reply)
	ok, now = in.u8() == proxyDone, in.varint()
	for i := 0; ok && i < len(names); i++ {
		k := kind.Key{Name: names[i], Kind: kind.Kind(in.u8()), Version: in.uvarint(), Value: in.value()}
		var err error
		k.Root, err = tree.Root{}.Apply(tree.Patch(in.value()))
		keys, ok = append(keys, k), err == nil && !in.bad
	}
	return keys, now, ok
}

// Patches returns the request that commits the changes to fetched keys, or "" if there are none.
func Patches(keys []kind.Key) kind.Request {
	b, changed := []byte{kind.FlagWrites}, false
	for _, k := range keys {
		b = appendText(append(appendUvarint(b, k.Version), byte(k.Kind), bit(k.Replaced, 1)|bit(k.Besides, 2)), string(k.Patch))
		changed = changed || k.Patch != ""
	}
	if !changed {
		return ""
	}
	return kind.Request(View(b))
}

// Patched reports whether the reply to Patches says that no key had changed since Fetch.
func Patched(reply string) bool { return reply != "" && reply[0] == proxyDone }

func patch(in *Reader, keys []kind.Key) bool {
	changed := make([]kind.Key, len(keys))
	for i, k := range keys {
		version, to, flags, p := in.uvarint(), kind.Kind(in.u8()), in.u8(), tree.Patch(in.text(kind.MaxRequest))
		root, err := k.Root.Apply(p)
		if in.bad || err != nil || version != k.Version || p != "" && (to == kind.Plain || k.Kind <= kind.Plain && to != kind.Missing && !p.Resets()) {
			return false
		}
		if changed[i] = k; p != "" {
			changed[i].Kind, changed[i].Root, changed[i].Patch, changed[i].Replaced, changed[i].Besides = to, root, p, flags&1 != 0, flags&2 != 0
		}
	}
	copy(keys, changed)
	return true
}
