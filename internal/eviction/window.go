package eviction

// place is a key's place in the window.
type place struct {
	ref  Ref
	size int64
}

// A chunk fills a 2 KiB allocation.
type chunk struct {
	next   *chunk
	places [127]place
}

// window is a first-in, first-out queue of the newest keys. It is made of small
// chunks, so that it grows and shrinks without copying. A removed key keeps its
// place until that comes to the front.
type window struct {
	head, tail *chunk
	first, end int // into head and tail
	len        int
	bytes      int64
}

func (w *window) push(p place) {
	switch {
	case w.tail == nil:
		w.tail = new(chunk)
		w.head = w.tail
	case w.end == len(w.tail.places):
		w.tail.next = new(chunk)
		w.tail, w.end = w.tail.next, 0
	}
	w.tail.places[w.end] = p
	w.end++
	w.len++
	w.bytes += p.size
}

// pop removes the oldest place. The window must not be empty.
func (w *window) pop() place {
	p := w.head.places[w.first]
	w.first++
	w.len--
	w.bytes -= p.size
	switch {
	case w.len == 0:
		w.first, w.end = 0, 0
	case w.first == len(w.head.places):
		w.head, w.first = w.head.next, 0
	}
	return p
}
