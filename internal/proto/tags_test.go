package proto

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/store"
)

func TestTagsTravelAsVersionTwoSpellsThem(t *testing.T) {
	tags := store.TagsOf("b", "a")
	m := Mutation{Kind: Put, Key: "k", Retag: true, Tags: tags, Replicas: InSync + 1}
	require.Equal(t, "\x00\xa0\x02\x04\x01a\x01b\x00\x00\x00\x81\x02\x00\x00\x00\x01k\x00", string(m.AppendHead(nil)))
	for _, p := range []part{mutationFormat.of(m), callFormat.of(Call{Keys: []string{"k"}, Options: Options{Retag: true, Tags: tags, Replicas: InSync}})} {
		in := NewReader(p.bytes)
		p.check(t, &in)
		require.False(t, in.Bad())
	}
	for _, m.Tags = range []store.Tags{"\x01b\x01a", "\x05a", store.TagsOf(strings.Repeat("t", MaxTag+1))} {
		in := NewReader(m.AppendHead(nil))
		in.Mutation()
		require.True(t, in.Bad())
	}
}

func TestATaggedRecordNeedsVersionTwoAndIsARemovalToVersionOne(t *testing.T) {
	c, err := NewRecordCodec(func(CacheID) (boxed, known bool) { return false, true })
	require.NoError(t, err)
	put := func(key string, tags store.Tags) Change {
		return Change{Key: Key{1, key}, Entry: store.NewEntry(key, "v", store.Attrs{Tags: tags}, false)}
	}
	rec := Record{Kind: RecordWrite, First: put("plain", "")}
	require.EqualValues(t, 1, DiskVersionOf(c.Append(nil, &rec, 0)[0]))
	rec.Rest = []Change{put("tagged", store.TagsOf("t"))}
	read := func(b []byte) (back Record, err error) {
		in := NewReader(b)
		err = c.Read(&in, &back, 0)
		return back, err
	}

	saved := c.Append(nil, &rec, 0)
	require.EqualValues(t, 2, DiskVersionOf(saved[0]))
	require.Equal(t, saved, c.ForWire(Wire2).Append(nil, &rec, 0))
	back, err := read(saved)
	require.NoError(t, err)
	require.Equal(t, store.TagsOf("t"), back.Rest[0].Entry.Tags())
	saved[0] &^= recordExtended
	_, err = read(saved)
	require.ErrorIs(t, err, ErrMalformed)

	back, err = read(c.ForWire(1).Append(nil, &rec, 0))
	require.NoError(t, err)
	require.NotNil(t, back.First.Entry)
	require.Nil(t, back.Rest[0].Entry)
}
