// Command regions runs a shop in two regions, cuts the network between them while both
// take writes, and heals it. It checks what each region holds at every step.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/region"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// shop is the service in one region. It has one node here, and would have several.
type shop struct {
	name, addr string
	price      *atomic.Int64 // the database, which both regions read

	node           *shoal.Node
	prices, visits *shoal.Cache[int64]
	themes         *shoal.Cache[string]
	carts          *collection.Keyspace[collection.Set]
}

func (s *shop) start(ctx context.Context, peers map[string][]string, secret string) (err error) {
	if s.addr, err = freeAddr(); err != nil {
		return err
	}
	if s.node, err = shoal.New(shoal.Config{Cluster: s.name, Addr: "127.0.0.1:0"}); err != nil {
		return err
	}
	var errs [5]error
	_, errs[0] = region.NewBridge(s.node, region.Config{
		Name: s.name, Addr: s.addr, Peers: peers, Secrets: []string{secret},
		Caches: map[string]region.Mode{"prices": region.Invalidate, "visits": region.Mirror, "themes": region.Mirror, "carts": region.Mirror},
	})
	s.prices, errs[1] = shoal.NewCache[int64](s.node, "prices", shoal.CacheConfig{TTL: time.Hour})
	s.visits, errs[2] = shoal.NewCache[int64](s.node, "visits", shoal.CacheConfig{})
	s.themes, errs[3] = shoal.NewCache[string](s.node, "themes", shoal.CacheConfig{})
	s.carts, errs[4] = collection.NewSets(s.node, "carts", shoal.CacheConfig{})
	if err = errors.Join(errs[:]...); err == nil {
		err = s.node.Start(ctx)
	}
	if err != nil {
		return errors.Join(err, s.node.Close())
	}
	return nil
}

// visit is a customer who picks a theme and puts something in her cart.
func (s *shop) visit(ctx context.Context, theme, item string) error {
	_, counted := shoal.Incr(ctx, s.visits, "today", 1)
	_, added := s.carts.At("ada").Add(ctx, item)
	return errors.Join(counted, added, s.themes.Set(ctx, "ada", theme))
}

func (s *shop) reprice(ctx context.Context, price int64) error {
	s.price.Store(price)
	return s.prices.Delete(ctx, "tea")
}

// page returns what the customer sees in this region.
func (s *shop) page(ctx context.Context) (string, error) {
	price, err1 := s.prices.GetOrLoad(ctx, "tea", func(context.Context) (int64, error) { return s.price.Load(), nil })
	visits, err2 := s.visits.Get(ctx, "today")
	theme, err3 := s.themes.Get(ctx, "ada")
	cart, err4 := s.carts.At("ada").Members(ctx)
	slices.Sort(cart)
	return fmt.Sprintf("price %d, visits %d, theme %s, cart %v", price, visits, theme, cart), errors.Join(err1, err2, err3, err4)
}

// await returns once check has no complaint.
func await(ctx context.Context, check func() error) error {
	for {
		err := check()
		if err == nil || ctx.Err() != nil {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	var price atomic.Int64
	price.Store(3)
	eu, us := &shop{name: "eu", price: &price}, &shop{name: "us", price: &price}
	shops, secret := [2]*shop{eu, us}, rand.Text()
	var cables [2]*cable // from each region to the other
	for i, s := range shops {
		c, err := newCable()
		if err != nil {
			return err
		}
		defer c.remove()
		if err := s.start(ctx, map[string][]string{shops[1-i].name: {c.Addr().String()}}, secret); err != nil {
			return err
		}
		defer func() { _ = s.node.Shutdown(ctx) }()
		cables[i] = c
	}
	heal := func() error {
		cables[0].plug(ctx, us.addr)
		cables[1].plug(ctx, eu.addr)
		return await(ctx, func() error {
			for _, s := range shops {
				if r := s.node.Stats().Regions[0]; !r.Connected || r.Lag > 0 {
					return fmt.Errorf("%s is %v behind", r.Name, r.Lag)
				}
			}
			return nil
		})
	}
	expect := func(title string, pages ...string) error {
		for i, s := range shops {
			if err := await(ctx, func() error {
				page, err := s.page(ctx)
				if err == nil && page != pages[i] {
					err = fmt.Errorf("%s shows %q, not %q", s.name, page, pages[i])
				}
				return err
			}); err != nil {
				return err
			}
		}
		_, err := fmt.Fprintf(out, "%s\n  eu: %s\n  us: %s\n", title, pages[0], pages[1])
		return err
	}

	const before = "price 3, visits 1, theme light, cart [tea]"
	if err := errors.Join(heal(), eu.visit(ctx, "light", "tea"), expect("A visit in eu shows in us.", before, before)); err != nil {
		return err
	}

	cables[0].cut()
	cables[1].cut()
	if err := await(ctx, func() error {
		if eu.node.Stats().Regions[0].Connected || us.node.Stats().Regions[0].Connected {
			return errors.New("the link outlives the cut")
		}
		return nil
	}); err != nil {
		return err
	}
	err := errors.Join(eu.reprice(ctx, 4), eu.visit(ctx, "dark", "cups"))
	time.Sleep(50 * time.Millisecond) // so that the clocks can tell which came last
	if err := errors.Join(err, us.visit(ctx, "sepia", "milk"), expect("The network is cut. Both take writes, and us has the old price.",
		"price 4, visits 2, theme dark, cart [cups tea]", "price 3, visits 2, theme sepia, cart [milk tea]")); err != nil {
		return err
	}

	const after = "price 4, visits 3, theme sepia, cart [cups milk tea]"
	return errors.Join(heal(), expect("It heals. The regions agree: visits add up, carts merge, and the earlier theme is lost.", after, after))
}
