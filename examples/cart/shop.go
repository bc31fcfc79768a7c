package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
	"github.com/shoalcache/shoal/evict"
)

var errSoldOut = errors.New("sold out")

// The tag in braces puts a shop's carts, stock and orders in one slot, so that one
// function can change them together.
const (
	tag       = "{shop-7}"
	ordersKey = tag + "orders"
)

func cartKey(customer string) string { return tag + "cart:" + customer }
func stockKey(item string) string    { return tag + "stock:" + item }

// shop is one replica of the service.
type shop struct {
	node     *shoal.Node
	carts    *collection.Keyspace[collection.Hash[int64]] // how many of each item
	orders   *collection.Keyspace[collection.Set]         // the customers who have ordered
	stock    *shoal.Cache[int64]
	checkout *shoal.Func[string, int64]
}

func openShop(ctx context.Context, name string, seeds []string) (*shop, error) {
	node, err := shoal.New(shoal.Config{Name: name, Addr: "127.0.0.1:0", Seeds: seeds})
	if err != nil {
		return nil, err
	}
	s, keep := &shop{node: node}, shoal.CacheConfig{Policy: evict.NoEviction}
	if s.carts, err = collection.NewHashes[int64](node, "carts", keep); err != nil {
		return nil, err
	}
	if s.orders, err = collection.NewSets(node, "orders", keep); err != nil {
		return nil, err
	}
	if s.stock, err = shoal.NewCache[int64](node, "stock", keep); err != nil {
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
func (s *shop) takeStock(tx *shoal.Tx, customer string) (things int64, err error) {
	items, err := s.carts.In(tx, cartKey(customer)).GetAll(tx.Context())
	if err != nil {
		return 0, err
	}
	added, err := s.orders.In(tx, ordersKey).Add(tx.Context(), customer)
	if err != nil {
		return 0, err
	}
	stock := s.stock.In(tx)
	for item, wanted := range items {
		left, err := stock.Get(stockKey(item))
		if err != nil {
			return 0, err
		}
		if added > 0 {
			left -= wanted
		}
		if left < 0 {
			return 0, fmt.Errorf("%s: %w", item, errSoldOut)
		}
		// A repeat writes too, so that it also waits for the replica.
		if err := stock.Set(stockKey(item), left); err != nil {
			return 0, err
		}
		things += wanted
	}
	return things, nil
}

// add puts more of an item in a customer's cart.
func (s *shop) add(ctx context.Context, customer, item string, count int64) error {
	_, err := collection.IncrField(ctx, s.carts.At(cartKey(customer), shoal.WaitInSync()), item, count)
	return err
}

// order checks a customer out. Once it returns nil, a replica has the order.
func (s *shop) order(ctx context.Context, customer string) error {
	for {
		_, err := s.checkout.Call(ctx, []string{cartKey(customer), ordersKey}, customer, shoal.WaitInSync())
		if !errors.Is(err, shoal.ErrUnknownOutcome) || ctx.Err() != nil {
			return err
		}
	}
}
