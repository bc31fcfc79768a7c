package main

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/shoalcache/shoal/dashboard"
	"github.com/shoalcache/shoal/shoalprom"
)

// handler serves --http. Only the dashboard shows keys, so only it asks for a password.
func (v *service) handler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(shoalprom.NewCollector(v.node), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	page, mux := dashboard.Handler(v.node), http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /ready", func(w http.ResponseWriter, _ *http.Request) {
		if err := v.node.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ready")
	})
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, r *http.Request) {
		if _, given, _ := r.BasicAuth(); v.Password+v.ReadOnlyPassword != "" && !matches(given, v.Password) && !matches(given, v.ReadOnlyPassword) {
			w.Header().Set("WWW-Authenticate", `Basic realm="shoal", charset="UTF-8"`)
			http.Error(w, "give any name, and a password of the Redis endpoint", http.StatusUnauthorized)
			return
		}
		page.ServeHTTP(w, r)
	})
	return mux
}

func matches(given, password string) bool {
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(password))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1 && password != ""
}
