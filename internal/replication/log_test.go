package replication_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/lineage"
	"github.com/shoalcache/shoal/internal/replication"
)

// A merge spares the base's writes if the loser's last came before the base's
// timeline began. So a timeline that seems too young keeps a value that was replaced.
func TestATimelineIsNoYoungerOnAReplicaThatHearsOfItLate(t *testing.T) {
	at := func(s time.Duration) clock.Time { return clock.Time(s * time.Second) }
	var promoted, replica replication.Log
	for _, log := range []*replication.Log{&promoted, &replica} {
		log.Found(lineage.Found(1, lineage.Origin{}, 0), at(1))
		log.Describe(at(10)) // the recovery round
	}
	fork := promoted.Fork(2, lineage.Failover, 2, at(11))
	promoted.Advance(&fork, at(11))
	replica.Describe(at(13)) // another round
	replica.Advance(&fork, at(15))

	require.Equal(t, 9*time.Second, promoted.Describe(at(20)).Age)
	require.Equal(t, 10*time.Second, replica.Describe(at(20)).Age)
}
