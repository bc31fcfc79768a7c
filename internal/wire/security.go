package wire

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
)

// kdfRounds is part of the protocol: nodes that differ in it share no keys.
const kdfRounds = 150_000

// Security holds what a node derives from its cluster name and secrets. It is
// immutable, and shared by all the node's links.
type Security struct {
	cluster  [digestSize]byte
	versions versionRange
	tls      *tls.Config // nil for plain text
	trusted  []ed25519.PublicKey
	gossip   [][]byte
}

// NewSecurity derives the keys for a cluster, which takes tens of milliseconds
// for each secret. The node proves that it knows the first secret, and accepts
// a peer that proves any of them. White space around a secret is ignored. With
// no secrets, links are in plain text.
func NewSecurity(cluster string, secrets []string) (*Security, error) {
	return newSecurity(cluster, secrets, kdfRounds)
}

func newSecurity(cluster string, secrets []string, rounds int) (*Security, error) {
	s := &Security{versions: versionRange{MinVersion, Version}}
	salt := sha256.Sum256([]byte("shoal cluster\x00" + cluster))
	copy(s.cluster[:], salt[:])
	var seen []string
	for i, secret := range secrets {
		secret = strings.TrimSpace(secret)
		if secret == "" {
			return nil, fmt.Errorf("entry %d of Config.Secrets is empty: set it or leave it out", i)
		}
		if slices.Contains(seen, secret) {
			continue
		}
		seen = append(seen, secret)
		if err := s.add(secret, salt[:], rounds); err != nil {
			return nil, fmt.Errorf("deriving keys from entry %d of Config.Secrets: %w", i, err)
		}
	}
	return s, nil
}

// GossipKeys returns one AES-256 key for each secret, the one to send with
// first. They reveal nothing of the keys that links use.
func (s *Security) GossipKeys() [][]byte {
	var keys [][]byte
	for _, k := range s.gossip {
		keys = append(keys, bytes.Clone(k))
	}
	return keys
}

func (s *Security) add(secret string, salt []byte, rounds int) error {
	master, err := pbkdf2.Key(sha256.New, secret, salt, rounds, sha256.Size)
	if err != nil {
		return err
	}
	gossip, err := hkdf.Expand(sha256.New, master, "shoal gossip", 32)
	if err != nil {
		return err
	}
	seed, err := hkdf.Expand(sha256.New, master, "shoal link", ed25519.SeedSize)
	if err != nil {
		return err
	}
	key := ed25519.NewKeyFromSeed(seed)
	s.gossip = append(s.gossip, gossip)
	s.trusted = append(s.trusted, key.Public().(ed25519.PublicKey))
	if s.tls == nil {
		return s.present(key)
	}
	return nil
}

// present makes key the one that this node proves itself with. Its certificate
// is only an envelope: no name, date or chain in it is ever checked.
func (s *Security) present(key ed25519.PrivateKey) error {
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		NotBefore:    time.Unix(0, 0),
		NotAfter:     time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	s.tls = &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		ClientAuth:   tls.RequireAnyClientCert,
		// verify pins the peer's key in place of the usual chain checks.
		// crypto/tls still checks that the peer holds the private half.
		InsecureSkipVerify:          true,
		VerifyConnection:            s.verify,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}
	return nil
}

func (s *Security) verify(state tls.ConnectionState) error {
	if len(state.PeerCertificates) == 1 {
		for _, key := range s.trusted {
			if key.Equal(state.PeerCertificates[0].PublicKey) {
				return nil
			}
		}
	}
	return ErrWrongSecret
}
