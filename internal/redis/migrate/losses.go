package migrate

import (
	"fmt"
	"slices"
	"strings"
	"sync"
)

// Losses names and counts what could not be carried over. It is safe for concurrent use.
type Losses struct {
	mu   sync.Mutex
	list []Loss
}

// Loss is one reason, as in "the key has fields with a TTL", and how often it has come.
type Loss struct {
	Reason   string
	Count    int64
	Examples []string // the first few keys
}

// String gives the loss on one line. The keys are quoted.
func (l Loss) String() string {
	s := fmt.Sprintf("%d × %s", l.Count, l.Reason)
	if len(l.Examples) > 0 {
		s += ": " + strings.Join(l.Examples, ", ")
	}
	if len(l.Examples) > 0 && l.Count > int64(len(l.Examples)) {
		s += ", …"
	}
	return s
}

func (l *Losses) add(reason string, keys ...string) {
	const reasons, examples = 50, 10
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.IndexFunc(l.list, func(old Loss) bool { return old.Reason == reason })
	if i < 0 && len(l.list) >= reasons {
		i, reason = reasons, "something else"
	} else if i < 0 {
		i = len(l.list)
	}
	if i == len(l.list) {
		l.list = append(l.list, Loss{Reason: reason})
	}
	loss := &l.list[i]
	if loss.Count++; len(keys) > 0 && len(loss.Examples) < examples {
		if example := fmt.Sprintf("%.80q", keys[0]); !slices.Contains(loss.Examples, example) {
			loss.Examples = append(loss.Examples, example)
		}
	}
}

// List returns the losses so far.
func (l *Losses) List() []Loss {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.list)
}
