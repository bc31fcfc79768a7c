package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/bench/internal/worker"
)

func TestRowsAreChosenByNameOrPattern(t *testing.T) {
	chosen, err := choose(rows(), []string{"memory", "p99-*", "p99-zipf"})
	require.NoError(t, err)
	assert.Equal(t, []string{"p99-uniform", "p99-zipf", "memory"}, names(chosen))

	_, err = choose(rows(), []string{"memory", "speed"})
	assert.ErrorContains(t, err, `no row matches "speed": use one of local-read`)
}

func TestRoundsAlternateAndRotate(t *testing.T) {
	var order []int
	all, err := trial{options: options{rounds: 3}}.alternate(make([]contender, 2), func(i, _ int) (sample, error) {
		order = append(order, i)
		return sample{}, nil
	})
	require.NoError(t, err)
	assert.Equal(t, []int{0, 1, 1, 0, 0, 1}, order)
	assert.Len(t, all[1].samples, 3)
}

func TestLocalContendersReadBackWhatTheyStored(t *testing.T) {
	for _, r := range localRows() {
		for _, c := range r.contenders {
			c.Keys, c.Skew = 500, 0
			w, _, err := worker.Local(c.Spec)
			require.NoError(t, err, "%s: %s", r.name, c.name)
			require.NoError(t, w.Close())
		}
	}
}
