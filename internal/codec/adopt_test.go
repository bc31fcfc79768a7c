package codec

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

type Base struct {
	ID   int
	Note string
}

// Printed has gained marshalling methods, and Sealed some state for them to keep.
type (
	Printed Base
	Sealed  struct {
		ID   int
		note string
	}
)

func (Printed) MarshalText() ([]byte, error)   { return nil, nil }
func (*Printed) UnmarshalText([]byte) error    { return nil }
func (s Sealed) MarshalText() ([]byte, error)  { return []byte(s.note), nil }
func (s *Sealed) UnmarshalText(b []byte) error { s.note = string(b); return nil }

func TestAnEmbeddedStructMayChangeItsForm(t *testing.T) {
	type (
		plain struct {
			Base
			Name string
		}
		pointer struct {
			*Base
			Name string
		}
		tagged struct {
			Base `msgpack:"base"`
			Name string
		}
		named struct {
			Base Base
			Name string
		}
		printed struct {
			Printed
			Name string
		}
		sealed struct {
			Sealed
			Name string
		}
		Middle struct{ *Base }
		deep   struct {
			*Middle
			Name string
		}
	)
	base := Base{7, "n"}
	v := plain{base, "ada"}
	require.Equal(t, pointer{&base, "ada"}, readAs[pointer](t, v))
	require.Equal(t, tagged{base, "ada"}, readAs[tagged](t, v))
	require.Equal(t, printed{Printed(base), "ada"}, readAs[printed](t, v))
	require.Equal(t, deep{&Middle{&base}, "ada"}, readAs[deep](t, v))
	require.Equal(t, Middle{&base}, readAs[Middle](t, base))
	unreadable[sealed](t, encoded(t, v))
	unreadable[named](t, encoded(t, v))

	require.Equal(t, v, readAs[plain](t, pointer{&base, "ada"}))
	require.Equal(t, v, readAs[plain](t, named{base, "ada"}))
	require.Equal(t, plain{Name: "ada"}, readAs[plain](t, pointer{nil, "ada"}))
	unreadable[plain](t, encoded(t, map[string]any{"Name": "ada", "Base": "7 n"}))
}

func TestShadowedFieldsSurviveAChangeOfEmbedding(t *testing.T) {
	type (
		plain struct {
			Base
			ID int
		}
		pointer struct {
			*Base
			ID int
		}
		Other struct{ ID int }
		both  struct {
			Base
			Other
		}
		one struct{ Base }
	)
	base := Base{7, "n"}
	require.Equal(t, pointer{&base, 8}, readAs[pointer](t, plain{base, 8}))
	require.Equal(t, plain{base, 8}, readAs[plain](t, pointer{&base, 8}))
	require.Equal(t, one{base}, readAs[one](t, both{base, Other{8}}))
	require.Equal(t, base, readAs[both](t, one{base}).Base)

	// A field that was dropped is not taken for that of a struct which is stored too.
	type narrower struct{ *Base }
	require.Equal(t, narrower{&base}, readAs[narrower](t, pointer{&base, 8}))
	require.Equal(t, narrower{}, readAs[narrower](t, pointer{nil, 8}))

	type Chain struct {
		*Chain
		N int
	}
	require.Equal(t, Chain{N: 1}, readAs[Chain](t, map[string]int{"N": 1, "Gone": 2}))
}

func TestAnAliasInTheNamesPlaceIsAnAlias(t *testing.T) {
	type (
		before struct{ Name, Mail string }
		during struct {
			Name  string
			Email string `msgpack:"alias:Mail"`
		}
		after struct{ Name, Email string }
		twice struct {
			Name    string
			Address string `msgpack:", alias:Mail, alias:Email"`
		}
	)
	v := during{"ada", "a@b"}
	require.Equal(t, v, readAs[during](t, before{"ada", "a@b"}))
	require.Equal(t, v, readAs[during](t, after{"ada", "a@b"}))
	require.Equal(t, before{"ada", "a@b"}, readAs[before](t, v))
	unreadable[after](t, encoded(t, v))
	require.Equal(t, "\x82\xa4Name\xa3ada\xaaalias:Mail\xa3a@b", encoded(t, v), "as it was released")
	require.Equal(t, "a@b", readAs[twice](t, before{"ada", "a@b"}).Address)
	require.Equal(t, "a@b", readAs[twice](t, after{"ada", "a@b"}).Address)
}

func TestUnexportedListsOnlyFieldsThatAreLostUnasked(t *testing.T) {
	type (
		inner struct{ A, b int }
		outer struct {
			inner
			Rows  map[string][]*inner
			Token token
			c     int
			d     int `msgpack:"-"`
			_     int
			mu    sync.Mutex
		}
	)
	_ = outer{inner: inner{b: 1}, c: 1, d: 1, mu: sync.Mutex{}}
	require.Equal(t, []string{"codec.inner.b", "codec.outer.c"}, codecFor[*outer](t).Unexported())
	require.Empty(t, codecFor[list](t).Unexported())
}

func TestACloneSharesNothing(t *testing.T) {
	ring := &list{Value: 1}
	ring.Next = ring
	v := map[string]any{"ring": ring, "users": []user{sampleUser()}, "array": [1]*int{new(1)}}
	got, ok := Clone(v)
	require.True(t, ok)
	require.Equal(t, v, got)
	copied := got["ring"].(*list)
	require.Same(t, copied, copied.Next)
	copied.Value, got["users"].([]user)[0].Tags[0], *got["array"].([1]*int)[0], got["new"] = 2, "changed", 2, 1
	require.Equal(t, 1, ring.Value)
	require.Equal(t, map[string]any{"ring": ring, "users": []user{sampleUser()}, "array": [1]*int{new(1)}}, v)

	for _, v := range []any{bag{map[string]any{}}, make(chan int)} {
		_, ok = Clone(v)
		require.False(t, ok, "%T", v)
	}
}
