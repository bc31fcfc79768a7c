// Command cart sells a small stock to a crowd from three nodes, and crashes the
// node that owns it in the middle of the sale. It checks that every confirmed
// order is still there, and that nothing was sold twice or in part.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
)

// Each customer wants a kettle and two mugs. The kettles run out first.
const (
	customers = 60
	kettles   = 40
	mugs      = 100
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func customer(n int) string { return fmt.Sprint("customer-", n) }

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	var seeds []string
	var shops []*shop
	for _, name := range []string{"a", "b", "c"} {
		s, err := openShop(ctx, name, seeds)
		if err != nil {
			return err
		}
		defer func() { _ = s.node.Shutdown(ctx) }()
		seeds, shops = append(seeds, s.node.Addr()), append(shops, s)
	}
	if err := errors.Join(shops[2].node.WaitSettled(ctx), fill(ctx, shops[0])); err != nil {
		return err
	}
	i := slices.IndexFunc(shops, func(s *shop) bool { return s.node.Locate(tag).Owner == s.node.Name() })
	if i < 0 {
		return errors.New("the stock has no owner")
	}
	owner := shops[i]
	survivors := slices.Delete(shops, i, i+1)

	var orders atomic.Int64
	var confirmed [customers]bool
	var crowd errgroup.Group
	crowd.SetLimit(8)
	for n := range customers {
		crowd.Go(func() error {
			switch err := survivors[n%2].order(ctx, customer(n)); {
			case errors.Is(err, errSoldOut):
				return nil
			case err != nil:
				return err
			}
			if confirmed[n] = true; orders.Add(1) == kettles/2 {
				return owner.node.Close() // to the others, a crash
			}
			return nil
		})
	}
	if err := crowd.Wait(); err != nil {
		return err
	}
	if orders.Load() != kettles {
		return fmt.Errorf("%d orders were confirmed for %d kettles", orders.Load(), kettles)
	}
	if err := audit(ctx, survivors[0], confirmed[:]); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "%d customers wanted %d kettles, and the stock's owner crashed after order %d\n"+
		"%d orders were confirmed, all of them survived, and the stock adds up\n", customers, kettles, kettles/2, orders.Load())
	return err
}

func fill(ctx context.Context, s *shop) error {
	for n := range customers {
		if err := errors.Join(s.add(ctx, customer(n), "kettle", 1), s.add(ctx, customer(n), "mug", 2)); err != nil {
			return err
		}
	}
	return s.stock.SetMany(ctx, map[string]int64{stockKey("kettle"): kettles, stockKey("mug"): mugs}, shoal.WaitInSync())
}

// audit compares the cache with what the customers were told.
func audit(ctx context.Context, s *shop, confirmed []bool) error {
	for n, told := range confirmed {
		ordered, err := s.orders.At(ordersKey).Has(ctx, customer(n))
		if err != nil {
			return err
		}
		if ordered != told {
			return fmt.Errorf("%s: confirmed is %v, but ordered is %v", customer(n), told, ordered)
		}
	}
	for item, want := range map[string]int64{"kettle": 0, "mug": mugs - 2*kettles} {
		left, err := s.stock.Get(ctx, stockKey(item))
		if err != nil {
			return err
		}
		if left != want {
			return fmt.Errorf("%d of %s are left instead of %d", left, item, want)
		}
	}
	return nil
}
