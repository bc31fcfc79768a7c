package main

import (
	"context"
	"crypto/rand"
	"errors"
	"log"
	"net/http"
	"time"

	"github.com/shoalcache/shoal"
)

const cartTTL = 300 * time.Millisecond // a real shop would give its customers longer

// settings are read by every request, so each replica keeps them in memory.
type settings struct {
	Version int
	Banner  string
}

// followSettings subscribes first and reads second, so that no change falls in between.
func (r *replica) followSettings(ctx context.Context) error {
	changes, err := r.news.Subscribe(ctx, "settings")
	if err != nil {
		return err
	}
	r.settings.Store(new(r.db.currentSettings()))
	r.job.Go(func() {
		for m := range changes {
			if m.Gap {
				m.Value = r.db.currentSettings()
			}
			if m.Value.Version > r.settings.Load().Version { // two replicas may publish at once
				r.settings.Store(&m.Value)
			}
		}
	})
	return nil
}

func (r *replica) banner(http.ResponseWriter, *http.Request) (any, error) {
	return r.settings.Load().Banner, nil
}

func (r *replica) setBanner(_ http.ResponseWriter, req *http.Request) (any, error) {
	changed := r.db.setBanner(req.PathValue("text"))
	return "announced", r.news.Publish(context.WithoutCancel(req.Context()), "settings", changed)
}

// newCart sets a product aside for as long as the cart lives.
func (r *replica) newCart(_ http.ResponseWriter, req *http.Request) (any, error) {
	cart := rand.Text()
	if err := r.carts.Set(req.Context(), cart, req.PathValue("product"), shoal.WaitInSync()); err != nil {
		return nil, err
	}
	r.db.reserve(cart, req.PathValue("product"))
	return cart, nil
}

// followCarts puts the products of lapsed carts back on sale. Every replica hears of
// each, and releasing twice does no harm.
func (r *replica) followCarts(ctx context.Context) error {
	events, err := r.carts.Watch(ctx, "")
	if err != nil {
		return err
	}
	r.job.Go(func() {
		r.releaseMissingCarts(ctx)
		for e := range events {
			switch e.Kind {
			case shoal.EventExpire, shoal.EventEvict, shoal.EventDelete:
				r.db.release(e.Key)
			case shoal.EventGap:
				r.releaseMissingCarts(ctx)
			case shoal.EventSet:
			}
		}
	})
	return nil
}

func (r *replica) releaseMissingCarts(ctx context.Context) {
	for _, cart := range r.db.reservedCarts() {
		if _, err := r.carts.TTL(ctx, cart); errors.Is(err, shoal.ErrNotFound) {
			r.db.release(cart)
		} else if err != nil && ctx.Err() == nil {
			log.Print(err)
		}
	}
}
