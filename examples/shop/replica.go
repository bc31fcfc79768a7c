package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/lock"
	"github.com/shoalcache/shoal/pubsub"
	"github.com/shoalcache/shoal/ratelimit"
)

const (
	freeCalls = 5 // in a day
	proCalls  = 20
)

// replica is what each process of the service would hold.
type replica struct {
	db       *database
	node     *shoal.Node
	products *shoal.Cache[product]
	sessions *shoal.Cache[string] // the user's name
	pages    *shoal.Cache[page]
	limiter  *ratelimit.Limiter
	locks    *lock.Locker
	carts    *shoal.Cache[string] // the product
	news     *pubsub.Bus[settings]
	settings atomic.Pointer[settings]

	stopJob context.CancelFunc
	job     sync.WaitGroup
}

func startReplica(ctx context.Context, name string, seeds []string, db *database) (*replica, error) {
	node, err := shoal.New(shoal.Config{Name: name, Addr: "127.0.0.1:0", Seeds: seeds})
	if err != nil {
		return nil, err
	}
	r := &replica{db: db, node: node}
	var errs [7]error
	r.products, errs[0] = shoal.NewCache[product](node, "products", shoal.CacheConfig{TTL: time.Hour, NegativeTTL: time.Minute})
	r.sessions, errs[1] = shoal.NewCache[string](node, "sessions", shoal.CacheConfig{TTL: 30 * time.Minute, Sliding: true})
	r.pages, errs[2] = shoal.NewCache[page](node, "pages", shoal.CacheConfig{})
	r.limiter, errs[3] = ratelimit.New(node, "api", ratelimit.Limit{Rate: freeCalls, Per: 24 * time.Hour})
	r.locks, errs[4] = lock.New(node)
	r.carts, errs[5] = shoal.NewCache[string](node, "carts", shoal.CacheConfig{TTL: cartTTL})
	r.news, errs[6] = pubsub.New[settings](node, "news")
	if err = errors.Join(errs[:]...); err == nil {
		err = node.Start(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, node.Close())
	}
	ctx, r.stopJob = context.WithCancel(ctx)
	if err := errors.Join(r.followSettings(ctx), r.followCarts(ctx)); err != nil {
		r.stop(ctx)
		return nil, err
	}
	r.job.Go(func() { r.standForElection(ctx) })
	return r, nil
}

// stop ends the job first, so that the lock is released while the node can still do so.
func (r *replica) stop(ctx context.Context) {
	r.stopJob()
	r.job.Wait()
	if err := r.node.Shutdown(ctx); err != nil && !errors.Is(err, shoal.ErrClosed) {
		log.Print(err)
	}
}

func (r *replica) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", endpoint(r.product))
	mux.Handle("POST /sale/{category}", endpoint(r.sale))
	mux.Handle("POST /login/{user}", endpoint(r.login))
	mux.Handle("POST /logout", endpoint(r.logout))
	mux.Handle("GET /banner", endpoint(r.banner))
	mux.Handle("POST /banner/{text}", endpoint(r.setBanner))
	mux.Handle("POST /carts/{product}", endpoint(r.newCart))
	mux.Handle("GET /pages/account", cachePages(r.pages, endpoint(r.accountPage)))
	mux.Handle("GET /pages/{category}", cachePages(r.pages, endpoint(r.categoryPage)))
	mux.Handle("GET /api/products/{id}", r.limitByPlan(endpoint(r.product)))
	return mux
}

// endpoint is a handler that returns its body.
type endpoint func(http.ResponseWriter, *http.Request) (any, error)

func (e endpoint) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	switch body, err := e(w, req); {
	case errors.Is(err, shoal.ErrNotFound):
		http.NotFound(w, req)
	case err != nil:
		log.Print(err)
		http.Error(w, "try again", http.StatusServiceUnavailable)
	default:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = fmt.Fprint(w, body)
	}
}

// Only the database knows a product's category, so the loader chooses the tag.
func (r *replica) product(_ http.ResponseWriter, req *http.Request) (any, error) {
	id := req.PathValue("id")
	p, err := r.products.GetOrLoadWith(req.Context(), id, func(context.Context) (product, []shoal.WriteOption, error) {
		p, err := r.db.product(id)
		if err != nil {
			return p, nil, err
		}
		return p, []shoal.WriteOption{shoal.WithTags(p.Category)}, nil
	})
	return p.Cents, err
}

// The database changes first. The caches must follow even if the client hangs up.
func (r *replica) sale(_ http.ResponseWriter, req *http.Request) (any, error) {
	ctx, category := context.WithoutCancel(req.Context()), req.PathValue("category")
	r.db.halvePrices(category)
	return "half price", errors.Join(r.products.DeleteTag(ctx, category), r.pages.DeleteTag(ctx, category))
}

// A real shop would check a password, and mark the cookie Secure.
func (r *replica) login(w http.ResponseWriter, req *http.Request) (any, error) {
	id := rand.Text()
	if err := r.sessions.Set(req.Context(), id, req.PathValue("user"), shoal.WaitInSync()); err != nil {
		return nil, err
	}
	http.SetCookie(w, &http.Cookie{Name: "session", Value: id, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
	return "welcome", nil
}

func (r *replica) logout(_ http.ResponseWriter, req *http.Request) (any, error) {
	user, err := r.sessions.GetAndDelete(req.Context(), sessionOf(req), shoal.WaitInSync())
	return "goodbye, " + user, err
}

func sessionOf(req *http.Request) string {
	if cookie, err := req.Cookie("session"); err == nil {
		return cookie.Value
	}
	return ""
}

func (r *replica) accountPage(w http.ResponseWriter, req *http.Request) (any, error) {
	w.Header().Set("Cache-Control", "private, max-age=60")
	user, err := r.sessions.Get(req.Context(), sessionOf(req)) // which renews it
	return "the account of " + user, err
}

func (r *replica) categoryPage(w http.ResponseWriter, req *http.Request) (any, error) {
	category := req.PathValue("category")
	products := r.db.category(category)
	if len(products) == 0 {
		return nil, shoal.ErrNotFound
	}
	w.Header().Set("Cache-Control", "public, max-age=300")
	w.Header().Set("Cache-Tag", category)
	return products, nil
}

func (r *replica) limitByPlan(next http.Handler) http.Handler {
	return r.limiter.MiddlewareWith(ratelimit.MiddlewareConfig{
		// With no key that it knows, the client is limited by its address.
		Key: func(req *http.Request) string { return r.db.customer(req.Header.Get("X-API-Key")).name },
		Limit: func(req *http.Request) ratelimit.Limit {
			if r.db.customer(req.Header.Get("X-API-Key")).pro {
				return ratelimit.Limit{Rate: proCalls, Per: 24 * time.Hour}
			}
			return ratelimit.Limit{} // the limiter's own
		},
		OnError: func(_ *http.Request, err error) (allow bool) {
			log.Print(err)
			return false
		},
	})(next)
}

func (r *replica) standForElection(ctx context.Context) {
	for {
		err := r.locks.Hold(ctx, "reports", 2*time.Second, r.writeReports)
		if ctx.Err() != nil || errors.Is(err, shoal.ErrClosed) {
			return
		}
		log.Printf("%s no longer leads: %v", r.node.Name(), err)
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func (r *replica) writeReports(ctx context.Context, token uint64) error {
	for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
		if err := r.db.addReport(report{r.node.Name(), token}); err != nil {
			return err
		}
	}
	return nil
}
