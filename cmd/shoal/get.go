package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/shoalcache/shoal/internal/archive"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/datatype"
	"github.com/shoalcache/shoal/internal/kind"
	"github.com/shoalcache/shoal/internal/slot"
	"github.com/shoalcache/shoal/internal/tree"
)

// entry is what get prints.
type entry struct {
	Cache     json.RawMessage   `json:"cache"`
	Key       json.RawMessage   `json:"key"`
	Kind      string            `json:"kind"`
	Value     any               `json:"value"`
	Length    *int              `json:"length,omitempty"` // of a collection
	Truncated bool              `json:"truncated,omitempty"`
	TTL       *string           `json:"ttl"`
	Millis    *int64            `json:"ttl_ms"`
	Size      int64             `json:"size"`
	Tags      []json.RawMessage `json:"tags,omitempty"`
	Slot      int               `json:"slot"`
	Owner     string            `json:"owner"`
}

func runGet(ctx context.Context, c *console) error {
	endpoint := c.endpointFlagsWithin(15 * time.Second)
	limit := c.flags.Int("limit", 1000, "the most `elements` of a collection to print, or 0 for all")
	args, err := c.parse(`
Prints a key's value as JSON, with its TTL, size and owner. Database 0 is the cache "redis".
It counts as no hit, and renews no sliding TTL. Put -- before a key that starts with -.`, 2, 2)
	if err != nil {
		return err
	} else if *limit < 0 {
		return usageError("--limit is %d; use a positive number, or 0 for all", *limit)
	} else if *limit == 0 {
		*limit = math.MaxInt
	}
	cluster, err := endpoint.dial(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	e, err := fetch(ctx, cluster, args[0], args[1], *limit)
	if err != nil {
		return err
	}
	out := json.NewEncoder(c.stdout)
	out.SetIndent("", "  ")
	out.SetEscapeHTML(false)
	return out.Encode(e)
}

func fetch(ctx context.Context, cluster *client, cache, key string, limit int) (*entry, error) {
	reply, err := cluster.strings(ctx, 5, "SHOAL", "GET", cache, key)
	if err != nil {
		return nil, err
	}
	cursor, block := reply[0], []byte(reply[1])
	form, _ := strconv.Atoi(reply[3])
	now, _ := strconv.ParseInt(reply[4], 10, 64)
	var rec archive.Record
	var root tree.Root
	for {
		for in := archive.Decode(block); in.Left() > 0; {
			if err := in.Next(&rec); err != nil {
				return nil, errStrangeReply
			} else if rec.Part == 0 {
				root = tree.Root{}
			}
			if rec.Kind > kind.Plain {
				root, _ = rec.Extend(root)
			}
		}
		if cursor == "" {
			break
		} else if block, cursor, err = cluster.Dump(ctx, cache, cursor); err != nil {
			return nil, err
		}
	}
	if rec.Kind == kind.Missing || rec.More {
		return nil, exitError{fmt.Errorf("cache %q has no key %.200q", cache, key), exitMissing}
	}

	e := &entry{Cache: text(cache), Key: text(key), Slot: slot.Of(key), Owner: reply[2], Size: root.Size()}
	for tag := range rec.Tags.All {
		e.Tags = append(e.Tags, text(tag))
	}
	if rec.Deadline != 0 {
		e.Millis = new(max(rec.Deadline-now, 0))
		e.TTL = new((time.Duration(min(*e.Millis, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond).String())
	}
	if rec.Kind == kind.Plain {
		e.Kind, e.Value, e.Size = "value", valueOf(rec.Value, codec.Form(form)), int64(len(rec.Value))
		return e, nil
	}
	return e, e.describe(rec.Kind, root, limit)
}

func text(s string) json.RawMessage { return codec.AppendJSONText(nil, s) }

// valueOf shows stored bytes. Where their form is not known, text is taken for text.
func valueOf(stored string, form codec.Form) json.RawMessage {
	switch valid := utf8.ValidString(stored); {
	case form == codec.Foreign && valid && json.Valid([]byte(stored)):
		return json.RawMessage(stored)
	case form == codec.Integer, form == codec.Msgpack, form == codec.Unknown && !valid:
		if value, ok := codec.JSON(stored); ok && json.Valid(value) { // which also refuses what is too deep to print
			return value
		}
	}
	return text(stored)
}

// describe sets the value to a collection's first elements.
func (e *entry) describe(k kind.Kind, root tree.Root, limit int) (err error) {
	defer func() {
		if recover() != nil {
			err = datatype.ErrDamaged
		}
	}()
	length, elements := root.Len(), []any{}
	switch k {
	case kind.Hash:
		fields := object{}
		for it := range root.Ascend(0, limit) {
			fields = append(fields, it.Key, it.Value)
		}
		e.Kind, e.Value = "hash", fields
	case kind.List:
		for it := range root.Ascend(0, limit) {
			elements = append(elements, valueOf(it.Value, codec.Unknown))
		}
		e.Kind, e.Value = "list", elements
	case kind.Set:
		for it := range root.Ascend(0, limit) {
			elements = append(elements, text(it.Key))
		}
		e.Kind, e.Value = "set", elements
	case kind.SortedSet:
		n, members := datatype.ScoredOf(root)
		for m := range members {
			if len(elements) == limit {
				break
			}
			elements = append(elements, map[string]json.RawMessage{"member": text(m.Member), "score": codec.AppendJSONFloat(nil, m.Score, 64)})
		}
		e.Kind, e.Value, length = "sorted set", elements, n
	case kind.Stream:
		length = 0
		for id, fields := range datatype.EntriesOf(root) {
			if length++; length <= limit {
				elements = append(elements, streamEntry{fmt.Sprintf("%d-%d", id.Time, id.Seq), slices.Clone(fields)})
			}
		}
		e.Kind, e.Value = "stream", elements
	case kind.Bitmap:
		length = int(ask(k, root, datatype.New(datatype.BitmapCount).Int(0).Nil().Bool(false)))
		for from := int64(0); len(elements) < min(length, limit); from++ {
			from = ask(k, root, datatype.New(datatype.BitmapFind).Int(1).Int64(from).Int(-1).Bool(true))
			elements = append(elements, from)
		}
		e.Kind, e.Value = "bitmap", elements
	default:
		e.Kind, e.Value = "hyperloglog", ask(k, root, datatype.New(datatype.SketchCount))
		return nil
	}
	e.Length, e.Truncated = &length, length > limit
	return nil
}

// ask runs a request whose reply is a number.
func ask(k kind.Kind, root tree.Root, request datatype.Builder) int64 {
	reply := datatype.Read(datatype.Apply(request.Request(), []kind.Key{{Kind: k, Root: root}}, kind.Env{}).Reply)
	n := reply.Int64()
	if reply.Err() != nil {
		panic(reply.Err())
	}
	return n
}

type streamEntry struct {
	ID     string `json:"id"`
	Fields object `json:"fields"`
}

// object is fields and their values, which stay in order.
type object []string

func (o object) MarshalJSON() ([]byte, error) {
	b := []byte{'{'}
	for i := 0; i+1 < len(o); i += 2 {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(append(codec.AppendJSONName(b, o[i]), ':'), valueOf(o[i+1], codec.Unknown)...)
	}
	return append(b, '}'), nil
}
