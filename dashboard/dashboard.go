// Package dashboard serves a live, read-only page about a whole shoal cluster.
//
//	mux.Handle("/debug/shoal/", requireStaff(dashboard.Handler(node)))
//
// The page shows keys and addresses, though never values, and has no
// authentication of its own: mount it behind the service's.
package dashboard

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/addon"
	"github.com/shoalcache/shoal/internal/history"
	"github.com/shoalcache/shoal/stats"
)

// Handler returns the dashboard of n's cluster. It ignores the request's path, so
// it works under any prefix, and the query chooses the answer:
//
//	(none)           the page, with everything it needs inside it
//	?format=json     the page's data; so does "Accept: application/json"
//	?format=history  the last 15 minutes of the plots
//	?locate=KEY      the slot and members of a key, written as by [stats.Key.String]
//
// Only GET and HEAD are allowed. However many browsers are open, one handler asks
// the members for their figures at most four times a second, and not at all while
// nobody looks. It starts no goroutine and needs no closing.
func Handler(n *shoal.Node) http.Handler { return newHandler(node{n}) }

type node struct{ *shoal.Node }

func (n node) ClusterHistory(ctx context.Context) []history.Sample {
	return addon.Engine(n.Node).ClusterHistory(ctx)
}

// source is the part of a node that the dashboard reads.
type source interface {
	Stats() stats.Node
	ClusterStats(ctx context.Context) []stats.Member
	ClusterHistory(ctx context.Context) []history.Sample
	Locate(key string) shoal.Location
}

type handler struct {
	node          source
	page          page
	present, past survey
}

func newHandler(node source) *handler {
	h := &handler{node: node, page: buildPage()}
	h.present.ask = func(ctx context.Context) any {
		members := node.ClusterStats(ctx)
		return newReport(node.Stats(), members)
	}
	h.past.ask = func(ctx context.Context) any { return past{Time: time.Now().UTC(), Samples: node.ClusterHistory(ctx)} }
	return h
}

// location is the answer to ?locate.
type location struct {
	Key      stats.Key `json:"key"`
	Slot     int       `json:"slot"`
	Owner    string    `json:"owner"`
	Replicas []string  `json:"replicas"`
}

const jsonType = "application/json"

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Content-Security-Policy", h.page.policy)
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("X-Content-Type-Options", "nosniff")
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the shoal dashboard is read-only: use GET", http.StatusMethodNotAllowed)
		return
	}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		http.Error(w, "malformed query: percent-encode the key", http.StatusBadRequest)
		return
	}
	body, contentType := h.page.html, "text/html; charset=utf-8"
	switch {
	case query.Has("locate"):
		contentType = jsonType
		body, err = h.locate(query.Get("locate"))
	case query.Get("format") == "history":
		contentType = jsonType
		body, err = h.past.latest(r.Context())
	case query.Get("format") == "json" || strings.HasPrefix(r.Header.Get("Accept"), jsonType):
		contentType = jsonType
		body, err = h.present.latest(r.Context())
	}
	if err != nil {
		http.Error(w, "no figures just now, try again: "+err.Error(), http.StatusServiceUnavailable)
		return
	}
	header.Set("Content-Type", contentType)
	header.Set("Content-Length", strconv.Itoa(len(body)))
	if r.Method == http.MethodGet {
		_, _ = w.Write(body) // fails only when the client has gone
	}
}

func (h *handler) locate(text string) ([]byte, error) {
	var key stats.Key
	if err := key.UnmarshalText([]byte(text)); err != nil {
		return nil, err
	}
	at := h.node.Locate(string(key))
	return json.Marshal(location{Key: key, Slot: at.Slot, Owner: at.Owner, Replicas: append([]string{}, at.Replicas...)})
}
