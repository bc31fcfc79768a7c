package rdb

import (
	"encoding/binary"
	"fmt"
	"io"
	"strings"
)

// Writer writes a snapshot that Redis 7.0 and later, and Valkey, load.
type Writer struct {
	// Disputed has the first few streams with a field or a value of 16,378 or 2,097,146
	// bytes. They are as Redis 7.0 would write them, which the latest releases misread.
	Disputed []string

	e   encoder
	db  int
	err error
}

// NewWriter writes to w, in large pieces.
func NewWriter(w io.Writer) *Writer {
	return &Writer{e: encoder{b: fmt.Appendf(nil, "REDIS%04d", writtenVersion), out: w}, db: -1}
}

// Write adds a key or a library. No key may come twice in a database. Every error is final.
func (w *Writer) Write(entry Entry) error {
	if w.err == nil {
		w.write(&entry)
	}
	return w.err
}

func (w *Writer) write(entry *Entry) {
	e := &w.e
	defer e.catch(&w.err)
	if entry.Library != "" {
		e.byte(opFunction)
		e.text(entry.Library)
		return
	}
	if entry.DB != w.db {
		w.db = entry.DB
		e.byte(opSelect)
		e.count(w.db)
	}
	if !entry.Deadline.IsZero() {
		e.byte(opDeadline)
		e.millis(entry.Deadline.UnixMilli())
	}
	valueType := typeOf(entry.Value)
	e.byte(valueType)
	e.text(entry.Key)
	if e.value(valueType, entry.Value); e.pack.disputed && len(w.Disputed) < 10 {
		w.Disputed = append(w.Disputed, strings.Clone(entry.Key))
	}
	e.pack.disputed = false
}

// Close ends the snapshot. Redis refuses one that has not been ended.
func (w *Writer) Close() error {
	if e := &w.e; w.err == nil {
		e.byte(opEnd)
		_, w.err = e.out.Write(binary.LittleEndian.AppendUint64(e.b, checksum(e.sum, e.b)))
	}
	return w.err
}
