package membership

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// The transport encrypts gossip itself, and memberlist sees only what has been
// authenticated. Left to it, memberlist would answer junk with an error encrypted
// under the key, and would use GCM in a way that FIPS 140-only mode forbids.
// The format is memberlist's own, so nodes that do leave it to memberlist agree:
//
//	sealed   version u8 | nonce [12] | ciphertext | tag [16]
//	packet   sealed, with the label as additional data
//	message  messageByte | length u32, big-endian | sealed, with those five bytes and the label
const (
	sealVersion  = 1
	sealOverhead = 1 + 12 + 16
	messageByte  = 10
	messageHead  = 5
)

var errOtherSecret = errors.New("the node has another secret")

// sealer encrypts with its first key, and decrypts with any.
type sealer struct {
	keys  []cipher.AEAD
	label []byte
}

func newSealer(keys [][]byte, label string) (*sealer, error) {
	s := &sealer{label: []byte(label)}
	for _, key := range keys {
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, err
		}
		gcm, err := cipher.NewGCMWithRandomNonce(block)
		if err != nil {
			return nil, err
		}
		s.keys = append(s.keys, gcm)
	}
	return s, nil
}

// seal returns a copy of head, followed by plain in its sealed form.
func (s *sealer) seal(head, plain, data []byte) []byte {
	return s.keys[0].Seal(append(slices.Clip(head), sealVersion), nil, plain, data)
}

func (s *sealer) open(sealed, data []byte) ([]byte, error) {
	if len(sealed) > sealOverhead && sealed[0] == sealVersion {
		for _, key := range s.keys {
			if plain, err := key.Open(nil, nil, sealed[1:], data); err == nil {
				return plain, nil
			}
		}
	}
	return nil, errOtherSecret
}

func headOf(plainLen int) []byte {
	return binary.BigEndian.AppendUint32([]byte{messageByte}, uint32(plainLen+sealOverhead))
}

func (s *sealer) message(plain []byte) []byte {
	head := headOf(len(plain))
	return s.seal(head, plain, slices.Concat(head, s.label))
}

// readMessage reads the one message that each side of a stream sends.
func (s *sealer) readMessage(r io.Reader) ([]byte, error) {
	head := make([]byte, messageHead)
	if _, err := io.ReadFull(r, head); err != nil {
		return nil, err
	}
	size := int64(binary.BigEndian.Uint32(head[1:]))
	if head[0] != messageByte || size > maxStreamBytes {
		return nil, errors.New("the answer is not gossip")
	}
	sealed, err := io.ReadAll(io.LimitReader(r, size)) // grows only as bytes arrive
	if err != nil {
		return nil, err
	}
	if int64(len(sealed)) < size {
		return nil, io.ErrUnexpectedEOF
	}
	return s.open(sealed, slices.Concat(head, s.label))
}

// refusal is a message that no key opens, and that owes nothing to any. It tells
// a node of any release that the secrets differ.
func refusal() []byte {
	return slices.Concat(headOf(0), []byte{sealVersion}, make([]byte, sealOverhead-1))
}
