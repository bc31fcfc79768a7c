package main

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/shoalcache/shoal"
)

type product struct {
	Category string
	Cents    int
}

type customer struct {
	name string
	pro  bool
}

// report is one run of the leader's job.
type report struct {
	replica string
	token   uint64
}

// database stands in for the one that the replicas would share.
type database struct {
	mu        sync.Mutex
	products  map[string]product
	customers map[string]customer // by API key
	reads     int
	reports   []report
	refused   int // reports
	settings  settings
	reserved  map[string]string // the product in each cart
}

func newDatabase() *database {
	return &database{
		reserved:  map[string]string{},
		customers: map[string]customer{"key-1": {name: "ann"}, "key-2": {name: "bob", pro: true}},
		products:  map[string]product{"kettle": {"kitchen", 3000}, "mug": {"kitchen", 800}, "spade": {"garden", 2400}},
	}
}

func (db *database) product(id string) (product, error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.reads++
	p, ok := db.products[id]
	if !ok {
		return p, shoal.ErrNotFound
	}
	return p, nil
}

func (db *database) category(name string) map[string]product {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.reads++
	found := maps.Clone(db.products)
	maps.DeleteFunc(found, func(_ string, p product) bool { return p.Category != name })
	return found
}

func (db *database) halvePrices(category string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	for id, p := range db.products {
		if p.Category == category {
			db.products[id] = product{category, p.Cents / 2}
		}
	}
}

func (db *database) customer(apiKey string) customer {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.customers[apiKey]
}

func (db *database) upgrade(apiKey string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.customers[apiKey] = customer{db.customers[apiKey].name, true}
}

func (db *database) currentSettings() settings {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.settings
}

func (db *database) setBanner(text string) settings {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.settings = settings{db.settings.Version + 1, text}
	return db.settings
}

func (db *database) reserve(cart, product string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.reserved[cart] = product
}

func (db *database) release(cart string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	delete(db.reserved, cart)
}

func (db *database) reservedCarts() []string {
	db.mu.Lock()
	defer db.mu.Unlock()
	return slices.Collect(maps.Keys(db.reserved))
}

// addReport refuses a leader that has been replaced and does not know it yet.
func (db *database) addReport(r report) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if n := len(db.reports); n > 0 && r.token < db.reports[n-1].token {
		db.refused++
		return errors.New("a later leader has written")
	}
	db.reports = append(db.reports, r)
	return nil
}

func (db *database) readCount() int {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.reads
}

func (db *database) history() (reports []report, refused int) {
	db.mu.Lock()
	defer db.mu.Unlock()
	return slices.Clone(db.reports), db.refused
}
