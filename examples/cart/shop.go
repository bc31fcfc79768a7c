package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/evict"
)

var errSoldOut = errors.New("sold out")

type cart struct {
	Items   map[string]int
	Ordered bool
}

// The tag in braces puts a shop's carts and stock in one slot, so that one
// function can change them together.
const tag = "{shop-7}"

func cartKey(customer string) string { return tag + "cart:" + customer }
func stockKey(item string) string    { return tag + "stock:" + item }

// shop is one replica of the service.
type shop struct {
	node     *shoal.Node
	carts    *shoal.Cache[cart]
	stock    *shoal.Cache[int]
	checkout *shoal.Func[string, int]
}

func openShop(ctx context.Context, name string, seeds []string) (*shop, error) {
	node, err := shoal.New(shoal.Config{Name: name, Addr: "127.0.0.1:0", Seeds: seeds})
	if err != nil {
		return nil, err
	}
	s, keep := &shop{node: node}, shoal.CacheConfig{Policy: evict.NoEviction}
	if s.carts, err = shoal.NewCache[cart](node, "carts", keep); err != nil {
		return nil, err
	}
	if s.stock, err = shoal.NewCache[int](node, "stock", keep); err != nil {
		return nil, err
	}
	if s.checkout, err = shoal.NewFunc(node, "checkout", s.takeStock, errSoldOut); err != nil {
		return nil, err
	}
	return s, node.Start(ctx)
}

// takeStock runs on the shop's owner. It takes everything in a cart from the
// stock, or nothing, and returns how many things that is. For a cart that has
// been ordered it takes no more, so it is safe to repeat.
func (s *shop) takeStock(tx *shoal.Tx, customer string) (things int, err error) {
	carts, stock := s.carts.In(tx), s.stock.In(tx)
	c, err := carts.Get(cartKey(customer))
	if err != nil {
		return 0, err
	}
	for item, wanted := range c.Items {
		if things += wanted; c.Ordered {
			continue
		}
		left, err := stock.Get(stockKey(item))
		if err != nil {
			return 0, err
		}
		if left < wanted {
			return 0, fmt.Errorf("%s: %w", item, errSoldOut)
		}
		if err := stock.Set(stockKey(item), left-wanted); err != nil {
			return 0, err
		}
	}
	// A repeat writes too, so that it also waits for the replica.
	c.Ordered = true
	return things, carts.Set(cartKey(customer), c)
}

// order checks a customer out. Once it returns nil, a replica has the order.
func (s *shop) order(ctx context.Context, customer string) error {
	c, err := s.carts.Get(ctx, cartKey(customer))
	if err != nil {
		return err
	}
	keys := []string{cartKey(customer)}
	for item := range c.Items {
		keys = append(keys, stockKey(item))
	}
	for {
		_, err := s.checkout.Call(ctx, keys, customer, shoal.WaitInSync())
		if !errors.Is(err, shoal.ErrUnknownOutcome) || ctx.Err() != nil {
			return err
		}
	}
}
