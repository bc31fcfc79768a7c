package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
)

// replica is one copy of the service. In production each is a process.
type replica struct {
	node   *shoal.Node
	server *http.Server
	url    string
}

func startReplica(ctx context.Context, db *sql.DB, name string, seeds []string) (*replica, error) {
	node, err := shoal.New(shoal.Config{Name: name, Addr: "127.0.0.1:0", Seeds: seeds, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	handler, err := newService(db, node)
	if err == nil {
		err = node.Start(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 5 * time.Second}
	go func() { _ = server.Serve(listener) }() // it ends with crash
	return &replica{node: node, server: server, url: "http://" + listener.Addr().String()}, nil
}

// crash stops the replica with no hand-over and no goodbye.
func (r *replica) crash() {
	_ = r.node.Close()
	_ = r.server.Close()
}

// expect sends a request, and checks the status and body of the answer.
func (r *replica) expect(ctx context.Context, method, path, body, want string) error {
	req, err := http.NewRequestWithContext(ctx, method, r.url+path, strings.NewReader(body))
	if err != nil {
		return err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	text, err := io.ReadAll(resp.Body)
	if err = errors.Join(err, resp.Body.Close()); err != nil {
		return err
	}
	if got := strings.TrimSpace(fmt.Sprintf("%d %s", resp.StatusCode, text)); got != want {
		return fmt.Errorf("%s %s on %s gave %s instead of %s", method, path, r.node.Name(), got, want)
	}
	return nil
}
