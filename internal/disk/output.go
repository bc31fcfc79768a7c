package disk

import (
	"crypto/rand"
	"encoding/binary"
	"os"
	"unsafe"
)

const chunkSize = 128 << 10

// chunk is a run of frames that are not stamped yet. The body of the last one
// goes on into tail, which spares a large value from being copied.
type chunk struct {
	buf  []byte
	tail string
}

func newChunkBuf(n int) []byte { return make([]byte, 0, max(n+controlSize, chunkSize)) }

// fits reports whether n more bytes leave room for a closing control frame.
func (c *chunk) fits(n int) bool { return c.tail == "" && len(c.buf)+n+controlSize <= cap(c.buf) }

// output is a log or snapshot being written. One goroutine uses it at a time.
type output struct {
	file File
	framer
	header    header
	versionOf func(first byte) byte // see [Dir.SetVersions]
	size      int64
	synced    int64 // the size at the last sync
	content   int64 // where the last record ends
	scratch   [controlSize]byte
}

// SetVersions says which is the oldest format to have a record that starts with a
// given byte. Call it before Replay. Without it, every record is of version 1.
func (d *Dir) SetVersions(of func(first byte) byte) { d.versionOf = of }

func (d *Dir) newOutput(f File, h header) *output {
	return &output{file: f, framer: newFramer(h.salt), header: h, versionOf: d.versionOf, content: headerSize}
}

// create starts a file, replacing any of that name.
func (d *Dir) create(kind fileKind, gen uint64, ext string) (*output, error) {
	f, err := d.fs.OpenFile(d.join(fileName(gen, ext)), os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return nil, err
	}
	var salt [8]byte
	_, _ = rand.Read(salt[:]) // never fails
	h := header{version: 1, kind: kind, gen: gen, salt: binary.LittleEndian.Uint64(salt[:]), cluster: d.cluster}
	o := d.newOutput(f, h)
	if err := o.put(h.encode()); err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

// createLog starts a log and makes it durable.
func (d *Dir) createLog(kind fileKind, gen uint64) (*output, error) {
	o, err := d.create(kind, gen, extLog)
	if err != nil {
		return nil, err
	}
	if err = o.sync(); err == nil {
		err = d.fs.SyncDir(d.path)
	}
	if err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

// write stamps the frames of c and appends them to the file.
func (o *output) write(c chunk) error {
	tail := unsafe.Slice(unsafe.StringData(c.tail), len(c.tail)) // only read
	version := o.header.version
	for at := 0; at < len(c.buf); {
		word := binary.LittleEndian.Uint32(c.buf[at:])
		end := at + frameSize(word)
		if end > len(c.buf) {
			o.stamp(c.buf[at:], tail, o.size+int64(at))
		} else {
			o.stamp(c.buf[at:end], nil, o.size+int64(at))
		}
		if word <= MaxRecord {
			o.content = o.size + int64(end)
		}
		if word > 0 && word <= MaxRecord && o.versionOf != nil {
			body := c.buf[at+frameHead:]
			if len(body) == 0 {
				body = tail
			}
			version = max(version, o.versionOf(body[0]))
		}
		at = end
	}
	if version > o.header.version {
		if err := o.upgrade(version); err != nil {
			return err
		}
	}
	if err := o.put(c.buf); err != nil {
		return err
	}
	return o.put(tail)
}

// upgrade raises the file's version. The header lies within one sector, so a crash
// leaves the old one or the new. It is synced before any record that needs it is
// written, since an older release would take that record for damage.
func (o *output) upgrade(version byte) error {
	o.header.version = version
	if _, err := o.file.WriteAt(o.header.encode(), 0); err != nil {
		return err
	}
	return o.file.Sync()
}

// finish writes chunks and then a control frame, in the same call as the last
// chunk if it can.
func (o *output) finish(chunks []chunk, word uint32, n int64) error {
	last := o.scratch[:0]
	for i, c := range chunks {
		if i == len(chunks)-1 && c.tail == "" {
			last = c.buf
		} else if err := o.write(c); err != nil {
			return err
		}
	}
	return o.write(chunk{buf: appendControl(last, word, n)})
}

func (o *output) put(b []byte) error {
	if len(b) == 0 {
		return nil
	}
	n, err := o.file.WriteAt(b, o.size)
	o.size += int64(n)
	return err
}

func (o *output) sync() error {
	err := o.file.Sync()
	if err == nil {
		o.synced = o.size
	}
	return err
}

// close ignores its error: whatever is relied on was synced before.
func (o *output) close() {
	if o != nil {
		_ = o.file.Close()
	}
}
