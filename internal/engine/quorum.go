package engine

import (
	"context"

	"github.com/shoalcache/shoal/internal/clock"
	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/mesh"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/stats"
)

// Majority is the [Config.Quorum] that follows the members.
const Majority = mesh.Majority

// AskQuorum implements [mesh.Events]. It asks for the peer's figures, which every release gives.
func (*server) AskQuorum(ctx context.Context, deadline clock.Time, s *mesh.Session) bool {
	request, _ := codec.Marshal(proto.StatsRequest{Version: 1}) // a number always encodes
	reply, err := (&conn{Session: s}).Ask(ctx, deadline, proto.OpStats, request)
	var figures stats.Node
	return err == nil && codec.Unmarshal(reply, &figures) == nil && figures.HasQuorum
}
