package shoal_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"slices"
	"time"

	"github.com/shoalcache/shoal"
)

// start returns a running node with no peers, and a function that stops it.
func start(ctx context.Context) (node *shoal.Node, stop func()) {
	node, err := shoal.New(shoal.Config{})
	check(err)
	check(node.Start(ctx))
	return node, func() { check(node.Shutdown(ctx)) }
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// Two nodes form one cache. Normally each is in a process of its own, with a
// fixed port and the same Seeds and Secrets.
func ExampleNew() {
	ctx := context.Background()
	join := func(seeds ...string) (*shoal.Node, *shoal.Cache[string]) {
		node, err := shoal.New(shoal.Config{Addr: "127.0.0.1:0", Seeds: seeds, Logger: slog.New(slog.DiscardHandler)})
		check(err)
		greetings, err := shoal.NewCache[string](node, "greetings", shoal.CacheConfig{TTL: time.Hour})
		check(err)
		check(node.Start(ctx))
		return node, greetings
	}
	first, here := join()
	second, there := join(first.Addr())
	check(second.WaitSettled(ctx))

	check(here.Set(ctx, "en", "hello"))
	check(first.Shutdown(ctx)) // hands its keys over
	greeting, err := there.Get(ctx, "en")
	check(err)
	fmt.Println(greeting)
	check(second.Shutdown(ctx))
	// Output: hello
}

func ExampleCache_Get() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()

	type User struct {
		Name  string
		Roles []string
	}
	users, err := shoal.NewCache[User](node, "users", shoal.CacheConfig{TTL: 10 * time.Minute})
	check(err)
	check(users.Set(ctx, "42", User{Name: "Ada", Roles: []string{"admin"}}))

	for _, id := range []string{"42", "43"} {
		user, err := users.Get(ctx, id)
		if errors.Is(err, shoal.ErrNotFound) {
			fmt.Println(id, "is not cached")
			continue
		}
		check(err)
		fmt.Println(id, "is", user.Name, user.Roles)
	}
	// Output:
	// 42 is Ada [admin]
	// 43 is not cached
}

func ExampleCache_Set() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	sessions, err := shoal.NewCache[string](node, "sessions", shoal.CacheConfig{TTL: time.Hour})
	check(err)

	check(sessions.Set(ctx, "a", "Ada"))
	check(sessions.Set(ctx, "b", "Bob", shoal.WithTTL(24*time.Hour)))
	check(sessions.Set(ctx, "b", "Bobby", shoal.KeepTTL()))

	for _, id := range []string{"a", "b"} {
		left, err := sessions.TTL(ctx, id)
		check(err)
		fmt.Println(id, left.Round(time.Hour))
	}
	// Output:
	// a 1h0m0s
	// b 24h0m0s
}

func ExampleCache_GetOrLoad() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	names, err := shoal.NewCache[string](node, "names", shoal.CacheConfig{TTL: time.Hour})
	check(err)

	for range 2 {
		name, err := names.GetOrLoad(ctx, "42", func(context.Context) (string, error) {
			fmt.Println("asking the database")
			return "Ada", nil
		})
		check(err)
		fmt.Println(name)
	}
	// Output:
	// asking the database
	// Ada
	// Ada
}

func ExampleCache_GetMany() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	prices, err := shoal.NewCache[int](node, "prices", shoal.CacheConfig{})
	check(err)
	check(prices.SetMany(ctx, map[string]int{"tea": 3, "coffee": 4, "cake": 5}))

	found, err := prices.GetMany(ctx, []string{"tea", "cake", "soup"})
	check(err)
	fmt.Println(found)
	// Output: map[cake:5 tea:3]
}

func ExampleCache_Keys() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	pages, err := shoal.NewCache[string](node, "pages", shoal.CacheConfig{})
	check(err)
	check(pages.SetMany(ctx, map[string]string{"/blog/1": "One", "/blog/2": "Two", "/about": "About"}))

	var keys []string
	for key, err := range pages.Keys(ctx, "/blog/") {
		check(err)
		keys = append(keys, key)
	}
	slices.Sort(keys) // they come in no order
	fmt.Println(keys)
	// Output: [/blog/1 /blog/2]
}

func ExampleCache_Update() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	carts, err := shoal.NewCache[[]string](node, "carts", shoal.CacheConfig{TTL: time.Hour})
	check(err)

	for _, item := range []string{"tea", "cake"} {
		cart, err := carts.Update(ctx, "42", func(old []string, _ bool) ([]string, error) {
			return append(old, item), nil
		})
		check(err)
		fmt.Println(cart)
	}
	// Output:
	// [tea]
	// [tea cake]
}

func ExampleIncr() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	visits, err := shoal.NewCache[int64](node, "visits", shoal.CacheConfig{})
	check(err)

	// The counter lasts an hour from its first visit.
	for range 3 {
		n, err := shoal.Incr(ctx, visits, "/about", 1, shoal.WithTTL(time.Hour), shoal.KeepTTL())
		check(err)
		fmt.Println(n)
	}
	// Output:
	// 1
	// 2
	// 3
}

func ExampleNewFunc() {
	ctx := context.Background()
	node, stop := start(ctx)
	defer stop()
	stock, err := shoal.NewCache[int](node, "stock", shoal.CacheConfig{})
	check(err)

	errSoldOut := errors.New("sold out")
	reserve, err := shoal.NewFunc(node, "reserve", func(tx *shoal.Tx, n int) (int, error) {
		shelf, basket := tx.Keys()[0], tx.Keys()[1]
		left, err := stock.In(tx).Get(shelf)
		if err != nil {
			return 0, err
		}
		if left < n {
			return 0, errSoldOut
		}
		return left - n, errors.Join(stock.In(tx).Set(shelf, left-n), stock.In(tx).Set(basket, n))
	}, errSoldOut)
	check(err)

	// The {tea} tag puts the keys in one slot, so that they change together.
	check(stock.Set(ctx, "{tea}:shelf", 3))
	for _, buyer := range []string{"ada", "bob"} {
		left, err := reserve.Call(ctx, []string{"{tea}:shelf", "{tea}:" + buyer}, 2)
		if errors.Is(err, errSoldOut) {
			fmt.Println(buyer, "is too late")
			continue
		}
		check(err)
		fmt.Println(buyer, "leaves", left)
	}
	// Output:
	// ada leaves 1
	// bob is too late
}

func ExampleSlot() {
	fmt.Println(shoal.Slot("foo"))
	fmt.Println(shoal.Slot("cart:{42}") == shoal.Slot("stock:{42}"))
	// Output:
	// 12182
	// true
}
