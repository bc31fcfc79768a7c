// Command leaderboard scores a tournament from three nodes, and crashes the node
// that owns the board half way. It checks the board against its own tally.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/collection"
)

const (
	season  = "2026-12"
	players = 500
	games   = 2000
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// replica is one process of the service.
type replica struct {
	node   *shoal.Node
	boards *collection.Keyspace[collection.SortedSet]
}

func start(ctx context.Context, name string, seeds []string) (*replica, error) {
	node, err := shoal.New(shoal.Config{Name: name, Addr: "127.0.0.1:0", Seeds: seeds})
	if err != nil {
		return nil, err
	}
	boards, err := collection.NewSortedSets(node, "boards", shoal.CacheConfig{TTL: 60 * 24 * time.Hour})
	if err != nil {
		return nil, err
	}
	return &replica{node, boards}, node.Start(ctx)
}

// record keeps a player's best score. Once it returns nil, a replica has it. Doing
// that twice does no harm, so it can be repeated when the outcome is unknown.
func (r *replica) record(ctx context.Context, result collection.Scored) error {
	for {
		_, err := r.boards.At(season, shoal.WaitInSync()).AddIfHigher(ctx, result)
		if !errors.Is(err, shoal.ErrUnknownOutcome) || ctx.Err() != nil {
			return err
		}
	}
}

func run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	var seeds []string
	var replicas []*replica
	for _, name := range []string{"a", "b", "c"} {
		r, err := start(ctx, name, seeds)
		if err != nil {
			return err
		}
		defer func() { _ = r.node.Shutdown(ctx) }()
		seeds, replicas = append(seeds, r.node.Addr()), append(replicas, r)
	}
	if err := replicas[2].node.WaitSettled(ctx); err != nil {
		return err
	}
	i := slices.IndexFunc(replicas, func(r *replica) bool { return r.node.Locate(season).Owner == r.node.Name() })
	if i < 0 {
		return errors.New("the board has no owner")
	}
	owner := replicas[i]
	survivors := slices.Delete(replicas, i, i+1)

	best := map[string]float64{}
	var crowd errgroup.Group
	crowd.SetLimit(16)
	for game := range games {
		result := collection.Scored{Member: fmt.Sprint("player-", game%players), Score: float64(rand.IntN(100_000))}
		best[result.Member] = max(best[result.Member], result.Score)
		crowd.Go(func() error { return survivors[game%2].record(ctx, result) })
		if game == games/2 {
			crowd.Go(owner.node.Close) // to the others, a crash
		}
	}
	if err := crowd.Wait(); err != nil {
		return err
	}

	board := survivors[0].boards.At(season)
	if err := audit(ctx, board, best); err != nil {
		return err
	}
	top, err := board.RangeDesc(ctx, 0, 2)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "%d games were recorded, and the board's owner crashed after game %d\n"+
		"all %d players have their best score and the right rank; the top three are %v\n", games, games/2, players, top)
	return err
}

// audit compares the board with the scores that were recorded.
func audit(ctx context.Context, board collection.SortedSet, best map[string]float64) error {
	var want []collection.Scored
	for player, score := range best {
		want = append(want, collection.Scored{Member: player, Score: score})
	}
	slices.SortFunc(want, func(a, b collection.Scored) int {
		return cmp.Or(cmp.Compare(b.Score, a.Score), strings.Compare(b.Member, a.Member))
	})
	got, err := board.RangeDesc(ctx, 0, -1)
	if err != nil {
		return err
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("the board's %d scores are not the %d that were recorded", len(got), len(want))
	}
	for place, player := range want {
		rank, err := board.RankDesc(ctx, player.Member)
		if err != nil {
			return err
		}
		if rank != place {
			return fmt.Errorf("%s has rank %d instead of %d", player.Member, rank, place)
		}
	}
	return nil
}
