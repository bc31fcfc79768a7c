package codec

import (
	"encoding/binary"
	"math/rand/v2"
	"net/url"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

// id writes its own extension.
type id struct{ bytes [16]byte }

func (v id) EncodeMsgpack(e *msgpack.Encoder) error {
	if err := e.EncodeExtHeader(9, 16); err != nil {
		return err
	}
	_, err := e.Writer().Write(v.bytes[:])
	return err
}

func (v *id) DecodeMsgpack(d *msgpack.Decoder) error {
	if _, _, err := d.DecodeExtHeader(); err != nil {
		return err
	}
	return d.ReadFull(v.bytes[:])
}

// optional leaves nil to the library, as is usual.
type optional struct {
	value int
	set   bool
}

func (o optional) EncodeMsgpack(e *msgpack.Encoder) error {
	if !o.set {
		return e.EncodeNil()
	}
	return e.Encode(o.value)
}

func (o *optional) DecodeMsgpack(d *msgpack.Decoder) error { o.set = true; return d.Decode(&o.value) }

type multi struct {
	n int
	s string
}

func (m multi) EncodeMsgpack(e *msgpack.Encoder) error  { return e.EncodeMulti(m.n, m.s) }
func (m *multi) DecodeMsgpack(d *msgpack.Decoder) error { return d.DecodeMulti(&m.n, &m.s) }

type renamedMulti multi

func (m renamedMulti) EncodeMsgpack(e *msgpack.Encoder) error  { return multi(m).EncodeMsgpack(e) }
func (m *renamedMulti) DecodeMsgpack(d *msgpack.Decoder) error { return (*multi)(m).DecodeMsgpack(d) }

// payload is for RegisterExt, so its methods deal in bytes that are not msgpack.
type payload struct{ text string }

func (p *payload) MarshalMsgpack() ([]byte, error) { return []byte(p.text), nil }
func (p *payload) UnmarshalMsgpack(b []byte) error { p.text = string(b); return nil }

type link struct{ to *url.URL }

func (l link) MarshalText() ([]byte, error) { return []byte(l.to.String()), nil }

func (l *link) UnmarshalText(b []byte) (err error) {
	l.to, err = url.Parse(string(b))
	return err
}

func TestEveryURLComesBack(t *testing.T) {
	for _, text := range []string{
		"https://example.test/café", "/a b", "https://u:p@example.test/a b?#é", "//u@h/é", "x:/é", "mailto:a@b", "/a%2Fb", "",
	} {
		u, err := url.Parse(text)
		require.NoError(t, err)
		comesBack(t, *u)
		comesBack(t, u)
		require.Equal(t, u.String(), readAs[link](t, link{u}).to.String())
	}
	comesBack(t, url.URL{Host: "not a host", Path: "relative", Scheme: "HTTP"})
	comesBack(t, link{})
	require.Equal(t, 11, reflect.TypeFor[url.URL]().NumField(), "urlParts must cover every field")
}

func TestWhateverMsgpackMethodsWriteComesBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for first := range 1024 {
		var v id
		binary.BigEndian.PutUint64(v.bytes[:], random.Uint64())
		v.bytes[0] = byte(first)
		comesBack(t, v)
	}
	comesBack(t, optional{}, optional{0, true}, optional{7, true})
	comesBack(t, nil, &optional{}, &optional{7, true})
	require.Zero(t, readAs[optional](t, optional{value: 7}))
	comesBack(t, multi{}, multi{1, "a"})
	comesBack(t, []multi{{1, "a"}, {2, "b"}})
	require.Equal(t, renamedMulti{1, "a"}, readAs[renamedMulti](t, multi{1, "a"}))

	when, err := msgpack.Marshal(map[string]any{"at": time.Unix(1e9, 5)})
	require.NoError(t, err)
	comesBack[msgpack.RawMessage](t, nil, when, []byte{0xc0}, []byte(sealedZero), []byte{0x01})
	require.Empty(t, readAs[msgpack.RawMessage](t, msgpack.RawMessage{}))
}

func TestRegisteredExtensionsComeBack(t *testing.T) {
	type opaque struct{ n byte }
	msgpack.RegisterExt(41, (*payload)(nil))
	msgpack.RegisterExtEncoder(42, opaque{}, func(_ *msgpack.Encoder, v reflect.Value) ([]byte, error) {
		return []byte{v.Interface().(opaque).n}, nil
	})
	msgpack.RegisterExtDecoder(42, opaque{}, func(d *msgpack.Decoder, v reflect.Value, _ int) error {
		var b [1]byte
		err := d.ReadFull(b[:])
		v.Set(reflect.ValueOf(opaque{b[0]}))
		return err
	})
	defer msgpack.UnregisterExt(41)
	defer msgpack.UnregisterExt(42)
	for _, text := range []string{"", "a", "two", "\xc0", "\xdf\x7f\xff\xff\xff", "\xc1"} {
		comesBack(t, payload{text})
		comesBack[any](t, payload{text}, &payload{text})
	}
	comesBack(t, opaque{}, opaque{0x81}, opaque{0xdf})
	_ = valueRefused[any](t, &tally{}, "concrete type")
}

func TestOutputThatIsOnePlainValueIsNotSealed(t *testing.T) {
	require.Equal(t, "\xd8\x09"+string(make([]byte, 16)), encoded(t, id{}))
	require.Equal(t, "\x81\xa1V\x07", encoded(t, box[optional]{optional{7, true}}))
	require.Equal(t, "\xd0\x07", encoded(t, optional{7, true}))
	require.Equal(t, "\xc7\x02\x01/a", encoded(t, url.URL{Path: "/a"}))
}

func TestSealedOutputReachesNoOtherTypeUnguarded(t *testing.T) {
	mapLike := encoded(t, id{[16]byte{0xdf, 0x7f, 0xff, 0xff, 0xff}})
	used := allocatedBy(func() {
		unreadable[bag](t, mapLike)
		unreadable[tally](t, encoded(t, payload{"\xdd\x7f\xff\xff\xff"}))
		unreadable[token](t, encoded(t, multi{}))
		unreadable[url.URL](t, encoded(t, multi{}))
		unreadable[any](t, mapLike)
	})
	require.Less(t, used, uint64(1<<20))
	_, err := guard(&reader{data: mapLike}, nil, 0)
	require.Error(t, err, "a release that knows no seal must refuse it")
}
