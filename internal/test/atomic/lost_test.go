package atomic_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/test/rig"
)

func TestWriteWhoseReplyIsLostIsAppliedOnce(t *testing.T) {
	// Each takes the number under keys[1] from absent to 1 and returns it. It
	// calls sending just before its write leaves node 1.
	writes := map[string]func(ctx context.Context, c *cluster, keys []string, sending func()) (int64, error){
		"Incr": func(ctx context.Context, c *cluster, keys []string, sending func()) (int64, error) {
			sending()
			return shoal.Incr(ctx, c.numbers(1), keys[1], 1)
		},
		"SetIfAbsent": func(ctx context.Context, c *cluster, keys []string, sending func()) (int64, error) {
			sending()
			if won, err := c.numbers(1).SetIfAbsent(ctx, keys[1], 1); !won {
				return 0, err
			}
			return 1, nil
		},
		"Update": func(ctx context.Context, c *cluster, keys []string, sending func()) (int64, error) {
			return c.numbers(1).Update(ctx, keys[1], func(n int64, _ bool) (int64, error) { sending(); return n + 1, nil })
		},
		"Call": func(ctx context.Context, c *cluster, keys []string, sending func()) (int64, error) {
			sending()
			return c.move(1).Call(ctx, keys, 1)
		},
	}
	losses := map[string]func(c *cluster, cancel func()){
		"reset":   func(c *cluster, _ func()) { c.Net.Reset(c.Host(0), c.Host(1)); c.Net.Heal() },
		"crash":   func(c *cluster, _ func()) { c.Crash(0); c.Net.Heal() },
		"silence": func(*cluster, func()) {},
		"cancel":  func(_ *cluster, cancel func()) { cancel() },
	}
	for loss, lose := range losses {
		t.Run(loss, func(t *testing.T) {
			run(t, 3, func(t *testing.T, c *cluster) {
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				var sent, callers sync.WaitGroup
				sent.Add(len(writes))
				cut := make(chan struct{})
				pairs := map[string][]string{}
				for name, write := range writes {
					tag := "{" + c.keyAt(0, 2, name) + "}"
					keys := []string{"from" + tag, "to" + tag}
					pairs[name] = keys
					require.NoError(t, c.numbers(0).Set(ctx, keys[0], 10))
					callers.Go(func() {
						n, err := write(ctx, c, keys, sync.OnceFunc(func() { sent.Done(); <-cut }))
						if err == nil {
							assert.EqualValues(t, 1, n, name)
							return
						}
						assert.Equal(t, "cancel", loss, "%s: anything else costs only a delay: %v", name, err)
						assert.ErrorIs(t, err, shoal.ErrUnknownOutcome, name)
						assert.NotErrorIs(t, err, shoal.ErrUnavailable, name)
						assert.ErrorIs(t, err, context.Canceled, name)
					})
				}
				sent.Wait()
				c.Net.Cut(c.Host(0), c.Host(1))
				close(cut)
				pass(50 * time.Millisecond)
				for name, keys := range pairs {
					require.EqualValues(t, 1, c.number(0, keys[1]), "%s has reached the owner", name)
				}
				lose(c, cancel)
				callers.Wait()
				c.Net.Heal()
				c.Settle()
				for name, keys := range pairs {
					assert.EqualValues(t, 1, c.number(1, keys[1]), name)
				}
			})
		})
	}
}

func TestLockMadeOfSetIfAbsentSurvivesItsOwnersCrash(t *testing.T) {
	const ttl = 3 * time.Second
	run(t, 3, func(t *testing.T, c *cluster) {
		unlock := everywhere(c, "unlock", func(i int, tx *shoal.Tx, token int64) (bool, error) {
			locks, key := c.numbers(i).In(tx), tx.Keys()[0]
			if held, err := locks.Get(key); err != nil || held != token {
				return false, err
			}
			return true, locks.Delete(key)
		})
		type win struct {
			token     int64
			asked, at time.Time
		}
		ctx, key, wins := t.Context(), c.keyAt(0, 2, "lock"), make(chan win, 20)
		c.Net.Delay(c.Host(0), c.Host(2), 20*time.Millisecond) // only a write that has waited for it is safe
		var done atomic.Bool
		var rivals sync.WaitGroup
		for token := range int64(cap(wins)) {
			rivals.Go(func() {
				for ; !done.Load(); pass(50 * time.Millisecond) {
					asked := time.Now()
					won, err := c.numbers(1+int(token%2)).SetIfAbsent(ctx, key, token, shoal.WithTTL(ttl), shoal.WaitReplicas(1))
					if won {
						wins <- win{token, asked, time.Now()}
						return
					}
					if err != nil {
						assert.ErrorIs(t, err, shoal.ErrUnknownOutcome)
					}
				}
			})
		}
		first := <-wins
		c.Crash(0)
		rig.Until(t, "a rival wins", func() bool { return len(wins) > 0 })
		pass(ttl / 2)
		done.Store(true)
		rivals.Wait()
		require.Len(t, wins, 1)
		second := <-wins
		assert.WithinRange(t, second.at, first.asked.Add(ttl), first.at.Add(ttl+100*time.Millisecond))

		freed, err := unlock[1].Call(ctx, []string{key}, first.token)
		require.NoError(t, err)
		assert.False(t, freed)
		assert.Equal(t, second.token, c.number(2, key))
		freed, err = unlock[2].Call(ctx, []string{key}, second.token)
		require.NoError(t, err)
		assert.True(t, freed)
	})
}
