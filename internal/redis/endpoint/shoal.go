package endpoint

import (
	"encoding/json"
	"errors"
	"strconv"

	"github.com/shoalcache/shoal/internal/codec"
	"github.com/shoalcache/shoal/internal/engine"
	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/redis/command"
)

// defineShoal adds what the shoal command asks of a cluster. Each covers every cache and
// every node, whatever is selected and even with Redirect, and keeps no state here.
// docs/command.md describes them, and package archive the blocks.
func (s *Server) defineShoal() {
	define := s.definer("server")
	define("shoal|status", 2, command.NoScript, func(c *conn, _ []string) {
		members, err := json.Marshal(s.engine.ClusterStats(c.ctx))
		command.Must(err)
		c.Bulk(proto.View(members))
	})
	define("shoal|caches", 2, command.NoScript, func(c *conn, _ []string) {
		caches, err := s.engine.Caches(c.ctx)
		replyPacked(c, caches, err)
	})
	define("shoal|backup", 4, command.NoScript, func(c *conn, args []string) {
		block, next, err := s.engine.Dump(c.ctx, args[2], args[3])
		command.Must(err)
		c.Bulks(next, proto.View(block))
	})
	define("shoal|get", 4, command.NoScript, func(c *conn, args []string) {
		cursor, err := engine.DumpCursor(args[2], args[3])
		command.Must(err)
		block, next, err := s.engine.Dump(c.ctx, args[2], cursor)
		command.Must(err)
		owner, _ := s.engine.Locate(args[3])
		form := s.engine.Open(args[2]).Local.Form()
		c.Bulks(next, proto.View(block), owner, strconv.Itoa(int(form)), strconv.FormatInt(s.engine.Wall().UnixMilli(), 10))
	})
	define("shoal|restore", 4, command.Write|command.DenyOOM|command.NoScript, func(c *conn, args []string) {
		id, err := strconv.ParseUint(args[2], 10, 64)
		command.Require(err == nil, command.ErrNotInteger)
		loaded, err := s.engine.Load(c.ctx, id, []byte(args[3]))
		if errors.Is(err, proto.ErrFull) { // Redis's own text would not say which cache
			err = command.Error("OOM " + err.Error())
		}
		replyPacked(c, loaded, err)
	})
}

func replyPacked[T any](c *conn, v T, err error) {
	command.Must(err)
	packed, err := codec.Marshal(v)
	command.Must(err)
	c.Bulk(proto.View(packed))
}
