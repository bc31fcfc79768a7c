package compat_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/backup"
)

func TestBackupsWaitForTheUpgradeAndThenHoldWhatTheReleaseWrote(t *testing.T) {
	ctx, l := t.Context(), startLocal(t, shoal.Config{Name: "today", Addr: loopback}, shoal.CacheConfig{})
	var file bytes.Buffer
	require.NoError(t, backup.Write(ctx, l.Node, &file))
	old := start(t, released, shoal.Config{Addr: loopback}, []*node{{addr: l.Addr()}})
	l.settleWith(t, old)
	old.do(request{Op: "incr", Key: "k", N: 7})
	require.ErrorIs(t, backup.Write(ctx, l.Node, io.Discard), shoal.ErrUpgrading)
	require.ErrorIs(t, backup.Restore(ctx, l.Node, &file), shoal.ErrUpgrading)

	old.do(request{Op: "shutdown"})
	await(t, "it has left", func() bool { return len(l.Members()) == 1 })
	file.Reset()
	require.NoError(t, backup.Write(ctx, l.Node, &file))
	other := startLocal(t, shoal.Config{}, shoal.CacheConfig{})
	require.NoError(t, backup.Restore(ctx, other.Node, &file))
	n, err := other.counters.Get(ctx, "k")
	require.NoError(t, err)
	require.EqualValues(t, 7, n)
}
