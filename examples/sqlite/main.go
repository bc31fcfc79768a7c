// Sqlite runs three replicas of an HTTP service in front of one SQLite database.
// It shows that a crowd of readers causes one query, that a write is seen at once
// on every replica, and that a delete survives the crash of the key's owner.
//
// The service is in service.go. The rest drives it, and fails on a wrong answer.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	_ "modernc.org/sqlite"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "shoal-sqlite")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	db, err := openDatabase(ctx, dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	var s shop
	var seeds []string
	for _, name := range []string{"a", "b", "c"} {
		r, err := startReplica(ctx, db, name, seeds)
		if err != nil {
			return err
		}
		defer r.crash()
		s.replicas, seeds = append(s.replicas, r), append(seeds, r.node.Addr())
	}
	for _, r := range s.replicas {
		if err := r.node.WaitSettled(ctx); err != nil {
			return err
		}
	}
	return s.show(ctx)
}

func openDatabase(ctx context.Context, dir string) (*sql.DB, error) {
	db, err := sql.Open("sqlite", filepath.Join(dir, "shop.db")+"?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)")
	if err != nil {
		return nil, err
	}
	if _, err := db.ExecContext(ctx, schema); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

const (
	id      = 1
	path    = "/products/1"
	readers = 20 // for each replica
)

// shop is the replicas that are running.
type shop struct{ replicas []*replica }

func (s *shop) show(ctx context.Context) error {
	for i, product := range []string{`{"name":"kettle","cents":2500}`, `{"name":"kettle","cents":1900}`} {
		fmt.Println("PUT", product)
		if err := s.replicas[i].expect(ctx, http.MethodPut, path, product, "204"); err != nil {
			return err
		}
		if err := s.read(ctx, "200 "+product); err != nil {
			return err
		}
	}

	// The key's replica holds the kettle too. It takes over, and would serve the
	// kettle again had the delete not reached it.
	name := s.replicas[0].node.Locate(key(id)).Owner
	i := slices.IndexFunc(s.replicas, func(r *replica) bool { return r.node.Name() == name })
	fmt.Println("DELETE, and the key's owner crashes as soon as it has answered")
	if err := s.replicas[i].expect(ctx, http.MethodDelete, path, "", "204"); err != nil {
		return err
	}
	s.replicas[i].crash()
	s.replicas = slices.Delete(s.replicas, i, i+1)
	return s.read(ctx, "404 no such product")
}

// read has a crowd ask every replica at once. All must get want, from one query.
func (s *shop) read(ctx context.Context, want string) error {
	before := s.queries()
	var crowd errgroup.Group
	for _, r := range s.replicas {
		for range readers {
			crowd.Go(func() error { return r.expect(ctx, http.MethodGet, path, "", want) })
		}
	}
	if err := crowd.Wait(); err != nil {
		return err
	}
	if n := s.queries() - before; n != 1 {
		return fmt.Errorf("the readers caused %d queries instead of 1", n)
	}
	fmt.Printf("  %d readers on %d replicas, 1 query: %s\n", readers*len(s.replicas), len(s.replicas), want)
	return nil
}

func (s *shop) queries() (n uint64) {
	for _, r := range s.replicas {
		for _, cache := range r.node.Stats().Caches {
			n += cache.Loads
		}
	}
	return n
}
