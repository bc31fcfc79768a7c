package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/shoalcache/shoal"
)

// Product is a row of the products table.
type Product struct {
	Name  string `json:"name"`
	Cents int64  `json:"cents"`
}

const schema = `CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL)`

// service reads products through the cache, and invalidates it on each write.
type service struct {
	db       *sql.DB
	products *shoal.Cache[Product]
}

func newService(db *sql.DB, node *shoal.Node) (http.Handler, error) {
	products, err := shoal.NewCache[Product](node, "products", shoal.CacheConfig{
		TTL:         10 * time.Minute, // also bounds the harm of an invalidation that never ran
		NegativeTTL: time.Minute,
	})
	if err != nil {
		return nil, err
	}
	s := &service{db: db, products: products}
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", withID(s.get))
	mux.Handle("PUT /products/{id}", withID(s.put))
	mux.Handle("DELETE /products/{id}", withID(s.delete))
	return mux, nil
}

// withID parses the id, so that "7" and "007", which name one row, get one key.
func withID(handle func(http.ResponseWriter, *http.Request, int64)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
		if err != nil {
			http.Error(w, "the id must be a whole number", http.StatusBadRequest)
			return
		}
		handle(w, r, id)
	}
}

func key(id int64) string { return strconv.FormatInt(id, 10) }

func (s *service) get(w http.ResponseWriter, r *http.Request, id int64) {
	p, err := s.products.GetOrLoad(r.Context(), key(id), func(ctx context.Context) (p Product, err error) {
		err = s.db.QueryRowContext(ctx, `SELECT name, cents FROM products WHERE id = ?`, id).Scan(&p.Name, &p.Cents)
		if errors.Is(err, sql.ErrNoRows) {
			err = shoal.ErrNotFound
		}
		return p, err
	})
	switch {
	case errors.Is(err, shoal.ErrNotFound):
		http.Error(w, "no such product", http.StatusNotFound)
	case err != nil:
		unavailable(w, err)
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(p) // it fails only if the client has gone
	}
}

func (s *service) put(w http.ResponseWriter, r *http.Request, id int64) {
	var p Product
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 4<<10)).Decode(&p); err != nil || p.Name == "" {
		http.Error(w, `send up to 4 KiB of JSON like {"name": "kettle", "cents": 2500}`, http.StatusBadRequest)
		return
	}
	s.write(w, r, id, `INSERT OR REPLACE INTO products (id, name, cents) VALUES (?, ?, ?)`, id, p.Name, p.Cents)
}

func (s *service) delete(w http.ResponseWriter, r *http.Request, id int64) {
	s.write(w, r, id, `DELETE FROM products WHERE id = ?`, id)
}

// write changes the row, then deletes its key. The delete voids any load that read
// the old row, and WaitInSync keeps the old value from coming back with a
// replica if the key's owner crashes.
func (s *service) write(w http.ResponseWriter, r *http.Request, id int64, statement string, args ...any) {
	// A client that hangs up must not stop the work between the two steps.
	ctx := context.WithoutCancel(r.Context())
	_, err := s.db.ExecContext(ctx, statement, args...)
	// A statement that reports an error may still have been committed.
	if err = errors.Join(err, s.products.Delete(ctx, key(id), shoal.WaitInSync())); err != nil {
		unavailable(w, err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

// unavailable asks the client to try again, which is safe for every request here.
func unavailable(w http.ResponseWriter, err error) {
	slog.Error("a request failed", "error", err)
	http.Error(w, "try again", http.StatusServiceUnavailable)
}
