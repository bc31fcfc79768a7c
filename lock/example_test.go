package lock_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/lock"
)

func Example() {
	ctx := context.Background()
	node, err := shoal.New(shoal.Config{})
	if err != nil {
		log.Fatal(err)
	}
	locks, err := lock.New(node)
	if err != nil {
		log.Fatal(err)
	}
	if err := node.Start(ctx); err != nil {
		log.Fatal(err)
	}
	defer func() { _ = node.Close() }()

	first, err := locks.Acquire(ctx, "invoices", time.Minute)
	if err != nil {
		log.Panic(err)
	}
	_, err = locks.TryAcquire(ctx, "invoices", time.Minute)
	fmt.Println("held:", errors.Is(err, lock.ErrHeld))
	fmt.Println("released:", first.Release(ctx) == nil)

	second, err := locks.Acquire(ctx, "invoices", time.Minute)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println("the token grew:", second.Token() > first.Token())
	fmt.Println("the first lease is over:", errors.Is(first.Extend(ctx, time.Minute), lock.ErrLost))
	// Output:
	// held: true
	// released: true
	// the token grew: true
	// the first lease is over: true
}
