package clock

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestCeilingIsNeverBehindTheClockNorFarAhead(t *testing.T) {
	c := New()
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for i := range 100_000 {
				if i%10_000 == 0 {
					time.Sleep(2 * Headroom) // a pause must show
				}
				before, ceiling, after := c.Now(), c.Ceiling(), c.Now()
				if ceiling < before || ceiling > after.Add(Headroom) {
					t.Errorf("got %d between readings of %d and %d", ceiling, before, after)
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestCeilingIsExactOnAFakeClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New()
		for range 100 {
			require.Equal(t, []Time{c.Now(), c.Now()}, []Time{c.Ceiling(), c.Ceiling()})
			time.Sleep(time.Hour)
		}
	})
}
