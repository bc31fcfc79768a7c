package main

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"time"

	"github.com/shoalcache/shoal"
)

type page struct {
	Status int
	Header http.Header
	Body   []byte
	Made   time.Time
}

// cachePages renders a page once for the whole cluster, and keeps it for as long as
// its Cache-Control says, with the tags in its Cache-Tag.
func cachePages(pages *shoal.Cache[page], next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		asked := cacheControl(req.Header)
		if req.Method != http.MethodGet || req.Header.Get("Authorization") != "" || asked.has("no-store") || asked.has("no-cache") {
			next.ServeHTTP(w, req)
			return
		}
		own := req.Clone(req.Context()) // the loader may outlive this handler
		p, err := pages.GetOrLoadWith(req.Context(), req.URL.RequestURI(), func(ctx context.Context) (page, []shoal.WriteOption, error) {
			rec := httptest.NewRecorder()
			next.ServeHTTP(rec, own.WithContext(ctx))
			p := page{Status: rec.Code, Header: rec.Header(), Body: rec.Body.Bytes(), Made: time.Now()}
			ttl := p.lifetime()
			if ttl <= 0 { // not even the requests that are waiting for it may see it
				return p, []shoal.WriteOption{shoal.NoStore()}, nil
			}
			return p, []shoal.WriteOption{shoal.WithTTL(ttl), shoal.WithTags(p.Header.Values("Cache-Tag")...)}, nil
		})
		if err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		maps.Copy(w.Header(), p.Header)
		w.Header().Set("Age", strconv.Itoa(max(int(time.Since(p.Made).Seconds()), 0)))
		w.WriteHeader(p.Status)
		_, _ = w.Write(p.Body)
	})
}

// lifetime returns how long p may be shared. The key is the URL alone, so a page
// that varies by anything else may not be.
func (p page) lifetime() time.Duration {
	said := cacheControl(p.Header)
	if p.Status != http.StatusOK || p.Header.Get("Set-Cookie") != "" || p.Header.Get("Vary") != "" ||
		said.has("private") || said.has("no-store") || said.has("no-cache") {
		return 0
	}
	age := said["max-age"]
	if said.has("s-maxage") {
		age = said["s-maxage"]
	}
	seconds, _ := strconv.ParseInt(age, 10, 32) // none if it is not a number
	return time.Duration(seconds) * time.Second
}

type directives map[string]string

func (d directives) has(name string) bool {
	_, ok := d[name]
	return ok
}

func cacheControl(h http.Header) directives {
	d := directives{}
	for directive := range strings.SplitSeq(strings.ToLower(strings.Join(h.Values("Cache-Control"), ",")), ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(directive), "=")
		d[name] = strings.Trim(value, `"`)
	}
	return d
}
