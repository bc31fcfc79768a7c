package worker

import (
	"fmt"
	"time"

	"github.com/shoalcache/shoal/bench/internal/load"
)

// user is the value for Structs: numbers, strings and a time.
type user struct {
	ID      int64
	Name    string
	Email   string
	Score   float64
	Created time.Time
}

func newUser(i int, text string) user {
	return user{
		ID: int64(i) + 1, Name: text[:20], Email: text[20:50],
		Score: float64(i) / 4, Created: time.Unix(1_700_000_000+int64(i), 0).UTC(),
	}
}

func checkUser(d *load.Data, i int, got *user) error {
	if got.ID == int64(i)+1 && !d.Strict {
		return nil
	}
	return compareUser(d, i, *got)
}

func compareUser(d *load.Data, i int, got user) error {
	switch got {
	case newUser(i, d.Value(i)):
		return nil
	case user{}:
		return load.ErrMiss
	}
	return fmt.Errorf("wrong value for %s: %+v", d.Key(i), got)
}
