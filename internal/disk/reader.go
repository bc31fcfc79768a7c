package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
)

const (
	readSize  = 256 << 10
	readAhead = 4 // buffers
	sector    = 512
)

// input is a log or snapshot being read.
type input struct {
	name string
	file File
	size int64
	// valid is set if the header is whole, and right for the file's name.
	valid bool
	header
	framer framer
}

func (d *Dir) openInput(gen uint64, ext string) (*input, error) {
	in := &input{name: fileName(gen, ext)}
	var err error
	if in.file, err = d.fs.OpenFile(d.join(in.name), os.O_RDONLY); err != nil {
		return nil, err
	}
	if in.size, err = in.file.Size(); err == nil {
		in.header, err = readHeader(in.file)
	}
	if err != nil && !errors.Is(err, errBadHeader) {
		in.close()
		return nil, err
	}
	in.valid = err == nil && in.gen == gen && (in.kind == kindSnapshot) == (ext == extSnapshot)
	in.framer = newFramer(in.salt)
	return in, nil
}

func (in *input) close() { _ = in.file.Close() }

// read returns n bytes from off, or as many as the file has, in buf if they fit.
func (in *input) read(buf []byte, off int64, n int) ([]byte, error) {
	n = int(min(int64(n), in.size-off))
	if n > cap(buf) {
		buf = make([]byte, n)
	}
	got, err := in.file.ReadAt(buf[:n], off)
	if got == n {
		return buf[:n], nil
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return nil, err
}

// extent is the run of good frames that a file starts with.
type extent struct {
	end   int64
	ended bool  // its last frame is an end frame
	needs int64 // the end frame's number
}

// play calls fn for each run of good frames, in order. A second goroutine reads
// and checks the runs that follow.
func (in *input) play(fn func(frames []byte, off int64) error) (extent, error) {
	var (
		runs    = make(chan []byte, readAhead)
		free    = make(chan []byte, readAhead)
		ext     extent
		readErr error
	)
	for range readAhead {
		free <- nil
	}
	go func() {
		defer close(runs)
		ext, readErr = in.verify(free, runs)
	}()
	defer func() {
		close(free)
		for range runs { //nolint:revive // waits for the goroutine
		}
	}()
	off := int64(headerSize)
	for frames := range runs {
		if err := fn(frames, off); err != nil {
			return extent{}, err
		}
		off += int64(len(frames))
		if cap(frames) > readSize {
			frames = nil
		}
		free <- frames
	}
	return ext, readErr
}

// verify sends runs of good frames until it meets anything else.
func (in *input) verify(free <-chan []byte, runs chan<- []byte) (extent, error) {
	ext := extent{end: headerSize}
	want := readSize
	for buf := range free {
		buf, err := in.read(buf, ext.end, want)
		if err != nil {
			return ext, err
		}
		at, stop := 0, false
		want = readSize
		for !stop && len(buf)-at >= frameHead {
			off := ext.end + int64(at)
			n := in.framer.size(buf[at:], off)
			if stop = n == 0 || int64(n) > in.size-off; stop {
				break
			}
			if n > len(buf)-at {
				want = max(n, readSize)
				break
			}
			frame := buf[at : at+n]
			if stop = !in.framer.intact(frame); stop {
				break
			}
			at += n
			if binary.LittleEndian.Uint32(frame) == wordEnd {
				ext.ended, ext.needs, stop = true, controlNumber(frame), true
			}
		}
		runs <- buf[:at]
		ext.end += int64(at)
		if stop || in.size-ext.end < frameHead {
			break
		}
	}
	return ext, nil
}

// torn reports whether a crash explains the bad frame at off. It does if no good
// frame follows. It also does if the frame lies in a hole and nothing says that
// it was ever synced: a power cut keeps any subset of the unsynced sectors.
func (in *input) torn(off int64) (bool, error) {
	found, synced, err := in.search(off + 1)
	if err != nil || !found {
		return true, err
	}
	if synced > off {
		return false, nil
	}
	return in.inHole(off)
}

// search looks for good frames at every offset from off on, and returns the
// highest offset that a mark among them reports as synced.
func (in *input) search(off int64) (found bool, synced int64, err error) {
	var buf, frame []byte
	for in.size-off >= frameHead {
		if buf, err = in.read(buf, off, readSize); err != nil {
			return false, 0, err
		}
		at := 0
		for len(buf)-at >= frameHead {
			pos := off + int64(at)
			n := in.framer.size(buf[at:], pos)
			if n == 0 || int64(n) > in.size-pos {
				at++
				continue
			}
			candidate := buf[at:min(at+n, len(buf))]
			if len(candidate) < n {
				if frame, err = in.read(frame, pos, n); err != nil {
					return false, 0, err
				}
				candidate = frame
			}
			if in.framer.intact(candidate) {
				found = true
				if binary.LittleEndian.Uint32(candidate) == wordMark {
					synced = max(synced, controlNumber(candidate))
				}
			}
			at += n
		}
		off += int64(at)
	}
	return found, synced, nil
}

// inHole reports whether the frame at off has a share in a sector that was never
// written: one that reads as zeros from the frame's start, or its own, to its end.
func (in *input) inHole(off int64) (bool, error) {
	b, err := in.read(nil, off, frameHead)
	if err != nil {
		return false, err
	}
	size := in.framer.size(b, off)
	if b, err = in.read(nil, off, max(size, frameHead)+sector); err != nil {
		return false, err
	}
	for at := 0; at < max(size, frameHead); {
		end := at + sector - int((off+int64(at))%sector)
		if end > len(b) {
			break
		}
		// A good head may well start with zeros.
		suspect := size == 0 || end > 8
		if suspect && len(bytes.TrimLeft(b[at:end], "\x00")) == 0 {
			return true, nil
		}
		at = end
	}
	return false, nil
}
