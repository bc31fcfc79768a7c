//go:build linux

package main

import (
	"context"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/shoalcache/shoal"
)

const registerCount = 16

type operation uint8

const (
	opGet operation = iota
	opSet
	opDelete
	opSetIfAbsent
	opIncr
	opSwap // by Update
)

// Call is one recorded call. A value of 0 stands for an absent key.
type Call struct {
	Key          int
	Op           operation
	In, Out      int64
	Unknown      bool // it may have taken effect, at any time since it began
	Began, Ended time.Duration
}

// registers are a few keys that all callers read and write at once.
type registers struct {
	*Worker
	cache   *shoal.Cache[int64]
	serial  atomic.Int64
	mu      sync.Mutex
	history []Call
}

func newRegisters(w *Worker) (*registers, error) {
	cache, err := shoal.NewCache[int64](w.node, "registers", shoal.CacheConfig{})
	return &registers{Worker: w, cache: cache}, err
}

func (r *registers) start() {
	for range 3 {
		r.every(4*time.Millisecond, func() {
			key := rand.N(registerCount)
			for range 4 {
				r.call("register", func(ctx context.Context) error { return r.record(ctx, key) })
			}
		})
	}
}

func (r *registers) record(ctx context.Context, key int) error {
	c := Call{Key: key, In: int64(r.spec.ID)<<48 | r.serial.Add(1)<<16}
	// Half of the keys are written seldom, so that they get near copies.
	if rand.N(4+key%2*36) == 0 {
		c.Op = opSet + rand.N(opSwap)
	}
	c.Began = now()
	err := r.perform(ctx, &c)
	c.Ended = now()
	if err != nil {
		if c.Op == opGet || notApplied(err) {
			return err
		}
		c.Unknown, c.Ended = true, math.MaxInt64
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history = append(r.history, c)
	return err
}

func (r *registers) perform(ctx context.Context, c *Call) (err error) {
	key := strconv.Itoa(c.Key)
	switch c.Op {
	case opGet:
		if c.Out, err = r.cache.Get(ctx, key); errors.Is(err, shoal.ErrNotFound) {
			return nil
		}
	case opSet:
		err = r.cache.Set(ctx, key, c.In)
	case opDelete:
		err = r.cache.Delete(ctx, key)
	case opSetIfAbsent:
		var won bool
		if won, err = r.cache.SetIfAbsent(ctx, key, c.In); won {
			c.Out = 1
		}
	case opIncr:
		c.Out, err = shoal.Incr(ctx, r.cache, key, 1)
	case opSwap:
		_, err = r.cache.Update(ctx, key, func(old int64, _ bool) (int64, error) {
			c.Out = old
			return c.In, nil
		})
	}
	return err
}

// apply returns what c gives and leaves behind when the key holds value.
func (c Call) apply(value int64) (out, next int64) {
	switch c.Op {
	case opSet:
		return 0, c.In
	case opDelete:
		return 0, 0
	case opSetIfAbsent:
		if value == 0 {
			return 1, c.In
		}
		return 0, value
	case opIncr:
		return value + 1, value + 1
	case opSwap:
		return value, c.In
	}
	return value, value
}

func checkHistory(history []Call) porcupine.CheckResult {
	operations := make([]porcupine.Operation, len(history))
	for i, c := range history {
		operations[i] = porcupine.Operation{Input: c, Call: int64(c.Began), Return: int64(c.Ended)}
	}
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
			byKey := map[int][]porcupine.Operation{}
			for _, op := range all {
				key := op.Input.(Call).Key
				byKey[key] = append(byKey[key], op)
			}
			return slices.Collect(maps.Values(byKey))
		},
		Init: func() any { return int64(0) },
		Step: func(state, input, _ any) (bool, any) {
			c := input.(Call)
			out, next := c.apply(state.(int64))
			return c.Unknown || out == c.Out, next
		},
	}, operations, patience)
}

func linearizable(c *cluster, f *findings) error {
	c.spec.History, c.spec.Rate = true, 1_000
	rest := c.wait(500 * time.Millisecond)
	leaveNewest := func() error { return c.leave(c.live[len(c.live)-1]) }
	err := steps(func() error { return c.warm(3) },
		c.join, rest, c.join, rest, c.leaveOldest, rest, c.join, leaveNewest, rest,
		c.leaveOldest, c.join, c.leaveOldest, c.settle, rest, c.sweep)
	if err != nil {
		return err
	}
	for _, p := range c.live {
		history, err := ask[[]Call](p, "Drain", None(true))
		if err != nil {
			return err
		}
		c.history = append(c.history, history...)
	}
	result := checkHistory(c.history)
	f.require(result == porcupine.Ok && len(c.history) > 0, "Histories are linearizable",
		"porcupine says %s to %d calls on %d keys, through 4 joins and 4 leaves", result, len(c.history), registerCount)
	f.intact(c.totals(c.all...))
	f.noErrors(c.totals(c.all...))
	return nil
}
