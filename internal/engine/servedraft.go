package engine

import (
	"fmt"

	"github.com/shoalcache/shoal/internal/proto"
	"github.com/shoalcache/shoal/internal/shard"
)

// offReader runs each of other nodes' calls on a goroutine.
type offReader struct{}

func (offReader) answer(*peerCall) (string, bool) { return "", false }
func (offReader) stopWaiting(uint64)              {}

func (offReader) serve(j *job) {
	if !j.fn.node.Go(j.submit) {
		j.finish(proto.Retry, "")
	}
}

func serveDraft(tx *shard.Tx, arg string) (string, error) {
	q, ok := proto.DecodeDraftRequest(arg)
	if !ok {
		return "", proto.ErrMalformed
	}
	a, err := tx.Serve(&q)
	if err != nil {
		return "", err
	}
	result, ok := a.Encode()
	if !ok {
		return "", fmt.Errorf("%w (the keys hold over %d MiB, and their owner cannot run this call itself; have every member run the same program)",
			proto.ErrTooLarge, proto.MaxFetched>>20)
	}
	return result, nil
}
