package script

import (
	"errors"
	"slices"
	"strings"

	"github.com/shoalcache/shoal"
	"github.com/shoalcache/shoal/internal/redis/command"
	"github.com/shoalcache/shoal/internal/redis/rdb"
)

const (
	// librariesKey holds all the libraries, as FUNCTION DUMP gives them. So a change to
	// several is atomic, and no two can have a function of one name.
	librariesKey = "libraries"

	maxLibraryCode     = 4 << 20
	maxLibraryCompiled = 64 << 20

	errTooMuchCode command.Error = "ERR the libraries may have 4 MiB of code in all, and 64 MiB once compiled; delete some first"
)

// catalog is one version of the cluster's libraries. It never changes once it is shared.
type catalog struct {
	payload    string
	libraries  []*library
	byFunction map[string]registered // by name in lower case
	code, size int64
}

type registered struct {
	function
	library *library
}

func (cat *catalog) library(name string) *library {
	for _, lib := range cat.libraries {
		if lib.name == name {
			return lib
		}
	}
	return nil
}

func (cat *catalog) add(lib *library) {
	if cat.byFunction == nil {
		cat.byFunction = map[string]registered{}
	}
	for _, f := range lib.functions {
		key := strings.ToLower(f.name)
		if _, taken := cat.byFunction[key]; taken {
			panic(command.Errorf("ERR Function %s already exists", f.name))
		}
		cat.byFunction[key] = registered{f, lib}
	}
	cat.libraries, cat.code, cat.size = append(cat.libraries, lib), cat.code+int64(len(lib.code))+16, cat.size+lib.bytes
	command.Require(cat.code <= maxLibraryCode && cat.size <= maxLibraryCompiled, errTooMuchCode)
}

// without returns a catalog that may be added to.
func (cat *catalog) without(drop func(*library) bool) *catalog {
	rest := &catalog{}
	for _, lib := range cat.libraries {
		if !drop(lib) {
			rest.add(lib)
		}
	}
	return rest
}

func (cat *catalog) dump() string {
	codes := make([]string, len(cat.libraries))
	for i, lib := range cat.libraries {
		codes[i] = lib.code
	}
	return rdb.DumpLibraries(codes)
}

// decode compiles the libraries of a payload, but for those that this node already has.
func (e *engine) decode(c *command.Call, payload string, isNew bool) *catalog {
	codes, err := rdb.RestoreLibraries(payload, maxLibraryCode)
	switch {
	case errors.Is(err, rdb.ErrFooter):
		panic(command.Error("ERR DUMP payload version or checksum are wrong"))
	case errors.Is(err, rdb.ErrTooLarge):
		panic(errTooMuchCode)
	case err != nil:
		panic(command.Errorf("ERR failed loading the given functions payload: %v", err))
	}
	cat, known := &catalog{payload: payload}, e.catalog.Load().libraries
	for _, code := range codes {
		var lib *library
		if i := slices.IndexFunc(known, func(lib *library) bool { return lib.code == code }); i >= 0 {
			lib = known[i]
		} else {
			lib = e.newLibrary(c, code, isNew)
		}
		command.Require(cat.library(lib.name) == nil, command.Errorf("ERR Library '%s' already exists", lib.name))
		cat.add(lib)
	}
	return cat
}

// catalogOf returns the catalog of the stored value, which is empty if there is none.
func (e *engine) catalogOf(c *command.Call, payload string) *catalog {
	cat := e.catalog.Load()
	switch {
	case cat.payload == payload:
		return cat
	case payload == "":
		cat = &catalog{}
	default:
		cat = e.decode(c, payload, false)
	}
	e.catalog.Store(cat)
	return cat
}

// current asks the cache each time. Its near copy is revoked before a change is
// acknowledged, so no node runs a function that has been replaced.
func (e *engine) current(c *command.Call) *catalog {
	payload, err := e.functions.Get(c.Context, librariesKey)
	if !errors.Is(err, shoal.ErrNotFound) {
		command.Must(err)
	}
	return e.catalogOf(c, payload)
}

// change stores what edit makes of the libraries.
func (e *engine) change(c *command.Call, edit func(*catalog) *catalog) {
	var edited *catalog
	var refusal any
	payload, err := e.functions.Update(c.Context, librariesKey, func(old string, _ bool) (_ string, err error) {
		defer func() {
			if refusal = recover(); refusal != nil { // it must not pass through Update
				err = errors.ErrUnsupported
			}
		}()
		edited = edit(e.catalogOf(c, old))
		return edited.dump(), nil
	})
	if refusal != nil {
		panic(refusal)
	}
	command.Must(err)
	edited.payload = payload
	e.catalog.Store(edited)
}
