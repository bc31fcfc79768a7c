package lock

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestLobbyIsBoundedAndFavoursTheLongestWait(t *testing.T) {
	b, now, holder := newLobby(), time.Now(), uint64(0)
	join := func(name string, waited time.Duration) bool {
		holder++
		wake, _ := b.join(name, request{Holder: holder, Waited: waited}, time.Hour, now)
		return wake != nil
	}
	for n := range maxLine + 10 {
		assert.Equal(t, n < maxLine, join("busy", 0))
	}
	assert.True(t, join("busy", time.Minute))
	assert.True(t, b.mayTake("busy", request{Holder: holder}, now))
	assert.False(t, b.mayTake("busy", request{Holder: 1}, now))
	for n := range maxWaiters {
		assert.Equal(t, n < maxWaiters-maxLine, join(strconv.Itoa(n), 0))
	}
	for n := range uint64(2 * maxBarred) {
		b.bar(1<<32+n, now)
	}
	assert.Equal(t, maxWaiters, b.waiters)
	assert.Len(t, b.barred, maxBarred)

	assert.True(t, b.mayTake("any", request{}, now.Add(time.Minute)))
	assert.Empty(t, b.lines)
	assert.Empty(t, b.barred)
	assert.Zero(t, b.waiters)
}

func TestRequestOvertakenByItsWithdrawalIsRefused(t *testing.T) {
	b, now := newLobby(), time.Now()
	b.bar(7, now)
	assert.False(t, b.mayTake("free", request{Holder: 7}, now))
	wake, _ := b.join("free", request{Holder: 7}, 0, now)
	assert.Nil(t, wake)
	assert.True(t, b.mayTake("free", request{Holder: 8}, now))
}
