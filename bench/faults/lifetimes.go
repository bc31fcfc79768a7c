//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
)

const sessionTTL = time.Second

// browse checks that no value is served, fresh or stale, that was loaded before the last DeleteTag.
func (m *mix) browse(ctx context.Context, tag string, r *round) (broken string, err error) {
	if rand.N(100) == 0 {
		edition := r.edition.Add(1)
		if err = m.pages.DeleteTag(ctx, tag, shoal.WaitInSync()); err == nil {
			raise(&r.purged, edition)
		}
		return "", err
	}
	purged := r.purged.Load()
	edition, err := m.pages.GetOrLoad(ctx, fmt.Sprint(strings.Trim(tag, "{}"), "/", rand.N(4)), func(context.Context) (int64, error) {
		defer time.Sleep(20 * time.Millisecond)
		return r.edition.Load(), nil
	}, shoal.WithTags(tag))
	if err == nil && edition < purged {
		broken = fmt.Sprintf("a page of edition %d was served after the DeleteTag for edition %d", edition, purged)
	}
	return broken, err
}

// visit checks that a sliding entry lasts 7/8 of its TTL from each hit. Some are read
// often, and some so seldom that they expire.
func (m *mix) visit(ctx context.Context, tag string, r *round) (broken string, err error) {
	i := rand.N(1 + rand.N(len(r.aliveUntil)))
	key, began, until := fmt.Sprint(strings.Trim(tag, "{}"), "/", i), now(), time.Duration(r.aliveUntil[i].Load())
	if _, err = m.sessions.Get(ctx, key); errors.Is(err, shoal.ErrNotFound) {
		if early := until - now(); early > 0 {
			return fmt.Sprintf("a sliding entry ended %s early", ms(early)), nil
		}
		err = m.sessions.Set(ctx, key, true, shoal.WaitInSync())
	} else if now() > until {
		return "", err // what it read may have come from a Set that has yet to reach a replica
	}
	if err == nil {
		raise(&r.aliveUntil[i], int64(began+sessionTTL*7/8))
	}
	return "", err
}

// shop keeps a keyspace evicting. Fields are written in pairs, so none may be seen alone.
func (m *mix) shop(ctx context.Context) error {
	cart, item, value := m.carts.At(keyName(rand.N(200))), keyName(rand.N(20)), scrapOf(keyName(rand.N(1000)))
	if err := cart.SetMany(ctx, map[string]string{"a" + item: value, "b" + item: value}); err != nil {
		return err
	}
	fields, err := cart.GetAll(ctx)
	for name := range fields {
		if fields["a"+name[1:]] != fields["b"+name[1:]] {
			m.complain(wrong, "a hash has half of the write to %s", name[1:])
		}
	}
	return err
}
