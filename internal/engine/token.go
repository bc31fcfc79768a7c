package engine

import (
	"context"
	"errors"
	"strconv"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// tokenFunction is declared on every node, for the sake of callers whose own
// functions it lacks.
const tokenFunction = proto.Reserved + "token"

func serveToken(tx *shard.Tx, _ string) (string, error) {
	return strconv.FormatUint(tx.Token(), 10), nil
}

func (fs *functions) token(ctx context.Context, c *Cache, key string) (uint64, error) {
	text, err := fs.get(tokenFunction).Call(ctx, []string{key}, "", proto.Options{})
	if errors.Is(err, proto.ErrUnknownFunc) { // in version 1, tokens and versions are both offsets
		it, err := c.Read(ctx, key, proto.ReadOwner|proto.ReadNoValue)
		return it.Version, err
	} else if err != nil {
		return 0, err
	}
	return strconv.ParseUint(text, 10, 64)
}
