package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
)

func Example() {
	main()
	// Output:
	// PUT {"name":"kettle","cents":2500}
	//   60 readers on 3 replicas, 1 query: 200 {"name":"kettle","cents":2500}
	// PUT {"name":"kettle","cents":1900}
	//   60 readers on 3 replicas, 1 query: 200 {"name":"kettle","cents":1900}
	// DELETE, and the key's owner crashes as soon as it has answered
	//   40 readers on 2 replicas, 1 query: 404 no such product
}

func TestWriteIsAcknowledgedOnlyOnceItsKeyIsDeleted(t *testing.T) {
	ctx := t.Context()
	db, err := openDatabase(ctx, t.TempDir())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	r, err := startReplica(ctx, db, "alone", nil)
	require.NoError(t, err)
	t.Cleanup(r.crash)

	const product = `{"name":"mug","cents":400}`
	require.NoError(t, r.expect(ctx, http.MethodGet, "/products/x", "", "400 the id must be a whole number"))
	require.NoError(t, r.expect(ctx, http.MethodGet, "/products/007", "", "404 no such product"))
	require.NoError(t, r.expect(ctx, http.MethodPut, "/products/7", product, "204"))
	require.NoError(t, r.expect(ctx, http.MethodGet, "/products/007", "", "200 "+product))
	require.NoError(t, r.node.Close())
	require.NoError(t, r.expect(ctx, http.MethodPut, "/products/7", product, "503 try again"))
}
