package disk

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

const (
	// Version is the newest format that this release reads and writes. The first
	// byte of a log or snapshot is the oldest version that has all its records, so
	// an older release opens the files for as long as it can understand them.
	Version = 2
	// MaxRecord is the size of the largest record, in bytes.
	MaxRecord = 256 << 20

	magic      = "shoal"
	headerSize = 96
	frameHead  = 12

	// A control frame has one of these in place of a length. Its body is one
	// 64-bit number.
	wordMark    = 0xffff_ff01 // ends each write to a log; the offset synced so far
	wordEnd     = 0xffff_ff02 // ends a file; in a snapshot, the log length it needs
	controlSize = frameHead + 8
)

var errBadHeader = errors.New("bad header")

// fileKind says what a file holds.
type fileKind byte

const (
	kindSnapshot fileKind = 'S'
	// kindLog continues the log before it.
	kindLog fileKind = 'L'
	// kindResumed is a log begun after records were lost. It means nothing
	// without the snapshot of its own generation.
	kindResumed fileKind = 'R'
)

// clusterID identifies a cluster by a hash of its name, followed by as much of
// the name as fits, for error messages.
type clusterID [68]byte

func newClusterID(name string) (id clusterID) {
	sum := sha256.Sum256([]byte(name))
	copy(id[:16], sum[:])
	copy(id[16:], name)
	return id
}

func (id clusterID) name() string { return string(bytes.TrimRight(id[16:], "\x00")) }

// header opens every log and snapshot.
type header struct {
	version byte
	kind    fileKind
	gen     uint64
	salt    uint64
	cluster clusterID
}

func (h header) encode() []byte {
	b := append(make([]byte, 0, headerSize), h.version)
	b = append(b, magic...)
	b = append(b, byte(h.kind), 0)
	b = binary.LittleEndian.AppendUint64(b, h.gen)
	b = binary.LittleEndian.AppendUint64(b, h.salt)
	b = append(b, h.cluster[:]...)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli()))
}

// parseHeader fails with ErrNewerFormat or errBadHeader.
func parseHeader(b []byte) (header, error) {
	if len(b) <= len(magic) || string(b[1:1+len(magic)]) != magic {
		return header{}, errBadHeader
	}
	// The sum is taken as if the version were each of ours. If it then matches,
	// another version byte is a flipped byte and not a later release's work.
	var summed byte
	for v := byte(1); v <= Version && len(b) >= headerSize; v++ {
		sum := crc32.Checksum([]byte{v}, castagnoli())
		if crc32.Update(sum, castagnoli(), b[1:headerSize-4]) == binary.LittleEndian.Uint32(b[headerSize-4:]) {
			summed = v
		}
	}
	if b[0] > Version && summed == 0 {
		return header{}, fmt.Errorf("%w (version %d; this release reads up to %d)", ErrNewerFormat, b[0], Version)
	}
	if b[0] != summed || summed == 0 {
		return header{}, errBadHeader
	}
	return header{
		version: summed,
		kind:    fileKind(b[6]),
		gen:     binary.LittleEndian.Uint64(b[8:]),
		salt:    binary.LittleEndian.Uint64(b[16:]),
		cluster: clusterID(b[24:]),
	}, nil
}

func castagnoli() *crc32.Table { return crc32.MakeTable(crc32.Castagnoli) }

// framer makes and checks the frames of one file. A frame is a word (its
// length or its control type), a tag, a checksum and a body.
type framer struct {
	salt  uint64
	table *crc32.Table
}

func newFramer(salt uint64) framer { return framer{salt, castagnoli()} }

// tag binds a frame to its file and offset. A value that holds a copy of a
// frame therefore never passes for one, and a length is checked before use.
func (f framer) tag(off int64, word uint32) uint32 {
	x := (f.salt ^ uint64(off)) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32 ^ uint64(word)) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>29) * 0x94d049bb133111eb
	return uint32(x>>32) | 1 // never zero, so zeros are never a frame
}

// stamp fills in the tag and checksum of frame, whose body goes on into rest.
func (f framer) stamp(frame, rest []byte, off int64) {
	tag := f.tag(off, binary.LittleEndian.Uint32(frame))
	sum := crc32.Update(tag, f.table, frame[frameHead:])
	if len(rest) > 0 {
		sum = crc32.Update(sum, f.table, rest)
	}
	binary.LittleEndian.PutUint32(frame[4:], tag)
	binary.LittleEndian.PutUint32(frame[8:], sum)
}

// size returns the size of the frame whose head starts b, or 0 if no frame of
// this file starts so at off.
func (f framer) size(b []byte, off int64) int {
	word := binary.LittleEndian.Uint32(b)
	if binary.LittleEndian.Uint32(b[4:]) != f.tag(off, word) {
		return 0
	}
	return frameSize(word)
}

// intact reports whether a whole frame matches its checksum.
func (f framer) intact(frame []byte) bool {
	tag := binary.LittleEndian.Uint32(frame[4:])
	return crc32.Update(tag, f.table, frame[frameHead:]) == binary.LittleEndian.Uint32(frame[8:])
}

// frameSize returns the size of a frame that starts with word, or 0 if none does.
func frameSize(word uint32) int {
	switch {
	case word <= MaxRecord:
		return frameHead + int(word)
	case word == wordMark || word == wordEnd:
		return controlSize
	}
	return 0
}

// appendHead appends the head of a frame, to be stamped later.
func appendHead(b []byte, word uint32) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(b, word), 0)
}

// appendControl appends a control frame, to be stamped later.
func appendControl(b []byte, word uint32, n int64) []byte {
	return binary.LittleEndian.AppendUint64(appendHead(b, word), uint64(n))
}

func controlNumber(frame []byte) int64 { return int64(binary.LittleEndian.Uint64(frame[frameHead:])) }
