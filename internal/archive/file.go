package archive

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strings"
	"time"
)

// Version is that of the files which this release writes.
const Version = 1

const (
	magic         = "shoalbak"
	headerLen     = len(magic) + 4 + 8 + 4
	frameHeadLen  = 12
	checksumWidth = 4
)

func checksum(from uint32, b []byte) uint32 {
	return crc32.Update(from, crc32.MakeTable(crc32.Castagnoli), b)
}

// Writer writes a backup file. Until Close has returned nil, no [Reader] takes it for whole.
type Writer struct {
	w     io.Writer
	sum   uint32 // of the last frame, from which the next one's goes on
	block Block
	err   error
}

// NewWriter starts a file.
func NewWriter(w io.Writer, began time.Time) *Writer {
	head := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32([]byte(magic), Version), uint64(began.UnixMilli()))
	out := &Writer{w: w, sum: checksum(0, head)}
	out.write(binary.LittleEndian.AppendUint32(head, out.sum))
	return out
}

func (w *Writer) write(b []byte) {
	if w.err == nil && len(b) > 0 {
		var n int
		if n, w.err = w.w.Write(b); w.err == nil && n < len(b) {
			w.err = io.ErrShortWrite
		}
	}
}

func (w *Writer) frame(body []byte) {
	head := binary.LittleEndian.AppendUint32(make([]byte, 0, frameHeadLen), uint32(len(body)))
	w.sum = checksum(w.sum, head)
	head = binary.LittleEndian.AppendUint32(head, w.sum)
	w.sum = checksum(w.sum, body)
	w.write(binary.LittleEndian.AppendUint32(head, w.sum))
	w.write(body)
}

func (w *Writer) flush() {
	if len(w.block.Bytes) > 0 {
		w.frame(w.block.Bytes)
		w.block.Reset()
	}
}

// Add copies a record into the file.
func (w *Writer) Add(r *Record) error {
	if err := r.Check(); err != nil {
		return err
	}
	if !w.block.Fits(r) {
		w.flush()
	}
	w.block.Append(r)
	return w.err
}

// Close ends the file. It leaves the underlying writer open.
func (w *Writer) Close() error {
	w.flush()
	w.frame(nil)
	return w.err
}

// Reader reads a backup file.
type Reader struct {
	// Began is when the backup was begun.
	Began time.Time

	r       io.Reader
	offset  int64 // of what has not been read from r
	sum     uint32
	block   bytes.Buffer
	decoder Decoder
	record  Record
	open    Record // the last chunk, if it has More
	err     error
}

// NewReader reads a file's header.
func NewReader(r io.Reader) (*Reader, error) {
	in := &Reader{r: r}
	var head [headerLen]byte
	err := in.read(head[:])
	known := min(int(in.offset), len(magic))
	switch version := binary.LittleEndian.Uint32(head[len(magic):]); {
	case string(head[:5]) == "REDIS", string(head[:6]) == "VALKEY":
		return nil, errors.New("this is an RDB file, and not a shoal backup; load it with shoal import")
	case string(head[:2]) == "\x1f\x8b":
		return nil, errors.New("this is a gzip file, and not a shoal backup; decompress it first")
	case string(head[:known]) != magic[:known]:
		return nil, fmt.Errorf("this is not a shoal backup: at byte 0 it has %q in place of %q", head[:known], magic)
	case err != nil:
		return nil, err
	case !in.matches(head[:headerLen-checksumWidth], head[headerLen-checksumWidth:]):
		return nil, damaged(0, "the header's checksum does not match")
	case version != Version:
		return nil, fmt.Errorf("the backup is of version %d, and this release reads version %d; use a newer release", version, Version)
	}
	in.Began = time.UnixMilli(int64(binary.LittleEndian.Uint64(head[len(magic)+4:])))
	return in, nil
}

// Offset returns how many of the file's bytes have been read.
func (r *Reader) Offset() int64 { return r.offset }

// Whole reports whether Next has reached the end of a whole file.
func (r *Reader) Whole() bool { return errors.Is(r.err, io.EOF) }

func damaged(offset int64, why string) error {
	return fmt.Errorf("the backup is damaged at byte %d: %s; use another copy", offset, why)
}

func (r *Reader) read(b []byte) error {
	n, err := io.ReadFull(r.r, b)
	return r.advance(int64(n), err)
}

func (r *Reader) advance(n int64, err error) error {
	switch r.offset += n; {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the backup is cut short at byte %d; it was interrupted, or copied in part (%w)", r.offset, io.ErrUnexpectedEOF)
	case err != nil:
		return fmt.Errorf("reading the backup at byte %d: %w", r.offset, err)
	}
	return nil
}

func (r *Reader) matches(b, sum []byte) bool {
	r.sum = checksum(r.sum, b)
	return r.sum == binary.LittleEndian.Uint32(sum)
}

// Next returns a record, which is good until the next call. It returns io.EOF itself
// only after the end of a whole file.
func (r *Reader) Next() (*Record, error) {
	if r.err == nil && r.decoder.Left() == 0 {
		r.err = r.nextBlock()
	}
	if r.err != nil {
		return nil, r.err
	}
	at, rec, open := r.offset-int64(r.decoder.Left()), &r.record, &r.open
	if err := r.decoder.Next(rec); err != nil {
		r.err = damaged(at, err.Error())
	} else if rec.Part > 0 && (!open.More || rec.Part != open.Part+1 || rec.Key != open.Key || rec.Cache != open.Cache || rec.Kind != open.Kind) {
		r.err = damaged(at, "a collection's chunk is out of order")
	}
	if r.err != nil {
		return nil, r.err
	}
	if open.More = rec.More; rec.More {
		open.Cache, open.Key, open.Kind, open.Part = strings.Clone(rec.Cache), strings.Clone(rec.Key), rec.Kind, rec.Part
	}
	return rec, nil
}

func (r *Reader) nextBlock() error {
	var head [frameHeadLen]byte
	start := r.offset
	if err := r.read(head[:]); err != nil {
		return err
	}
	length := binary.LittleEndian.Uint32(head[:])
	if !r.matches(head[:4], head[4:]) || length > MaxBlock {
		return damaged(start, "a frame's length is wrong")
	}
	r.block.Reset()
	if err := r.advance(io.CopyN(&r.block, r.r, int64(length))); err != nil {
		return err
	}
	if !r.matches(r.block.Bytes(), head[8:]) {
		return damaged(start, fmt.Sprintf("the checksum of the frame from there to byte %d does not match", r.offset))
	}
	if r.decoder = Decode(r.block.Bytes()); length > 0 {
		return nil
	}
	if n, err := io.ReadFull(r.r, head[:1]); n > 0 {
		return damaged(r.offset, "more follows its end")
	} else if !errors.Is(err, io.EOF) {
		return r.advance(0, err)
	}
	return io.EOF
}
