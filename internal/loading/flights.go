package loading

import (
	"slices"

	"github.com/shoalcache/shoal/internal/proto"
)

// maxRefreshes bounds the keys of one cache being reloaded in the background.
const maxRefreshes = 4096

// Flights is what one process knows of the keys of one cache that its callers
// are loading. The zero value is empty.
type Flights struct {
	keys       map[string]*interest
	refreshing map[string]bool
	endings    uint64 // counts the leases heard to end
}

// interest exists while any caller or flight is at work on its key.
type interest struct {
	users   int
	flights []*Flight     // the latest few
	ended   uint64        // the token of the lease that ended last
	absent  bool          // and it found no record
	ending  uint64        // the count of endings then
	private uint64        // the count of endings at the last one whose result was private
	changed chan struct{} // closed by the next event; nil if nobody waits
}

func (in *interest) wake() {
	if in.changed != nil {
		close(in.changed)
		in.changed = nil
	}
}

// Enter starts to keep track of keys. Callers enter before they ask the owner, so
// they miss nothing that happens meanwhile.
func (f *Flights) Enter(keys []string) {
	if f.keys == nil {
		f.keys = map[string]*interest{}
	}
	for _, key := range keys {
		if f.keys[key] == nil {
			f.keys[key] = &interest{}
		}
		f.keys[key].users++
	}
}

// Leave follows each Enter and each Add.
func (f *Flights) Leave(keys []string) {
	for _, key := range keys {
		if f.keys[key].users--; f.keys[key].users == 0 {
			delete(f.keys, key)
		}
	}
	if len(f.keys) == 0 {
		f.keys = nil
	}
}

// Add announces a flight, whose keys the caller has entered.
func (f *Flights) Add(fl *Flight) {
	const kept = 4
	for _, key := range fl.Keys {
		in := f.keys[key]
		in.users++
		in.flights = append(slices.Delete(in.flights, 0, max(len(in.flights)-kept, 0)), fl)
		in.wake()
	}
}

// Ended notes an owner's word that a lease is over.
func (f *Flights) Ended(e proto.LoadEnded) {
	if in := f.keys[e.Key.Name]; in != nil {
		f.endings++
		if in.ended, in.absent, in.ending = e.Token, e.Absent, f.endings; e.Private {
			in.private = f.endings
		}
		in.wake()
	}
}

// Endings counts the leases heard to end. A caller notes it before asking the owners.
func (f *Flights) Endings() uint64 { return f.endings }

// Private reports whether a load of an entered key has ended with a private result
// since the count of endings was noted.
func (f *Flights) Private(key string, endings uint64) bool { return f.keys[key].private > endings }

// Outlook is what a caller knows of a load that another has won. If every field
// is zero the lease has ended, and the caller asks again.
type Outlook struct {
	Local   *Flight         // the load runs in this process
	Absent  bool            // it has found no record
	Changed <-chan struct{} // nothing is known yet
}

// Watch looks at the load of an entered key. Only an ending heard since the owner
// was asked counts: a lease that has ended on one owner lives on, with the same
// token, on the range's transferee.
func (f *Flights) Watch(o Other, endings uint64) Outlook {
	in := f.keys[o.Key]
	if i := slices.IndexFunc(in.flights, func(fl *Flight) bool { return fl.Token == o.Holder }); i >= 0 {
		return Outlook{Local: in.flights[i]}
	}
	if absent := in.ended == o.Holder && in.absent; absent || in.ending > endings {
		return Outlook{Absent: absent}
	}
	if in.changed == nil {
		in.changed = make(chan struct{})
	}
	return Outlook{Changed: in.changed}
}

// WithoutOwner shares out entered keys whose owners are out of reach among the
// flights that are loading them without a lease. It adds own for the rest, which
// the caller must launch unless it has no keys.
func (f *Flights) WithoutOwner(keys []string) (own *Flight, shares map[*Flight][]string) {
	own, shares = NewFlight(0, nil), map[*Flight][]string{}
	for _, key := range keys {
		flights := f.keys[key].flights
		if i := slices.IndexFunc(flights, func(fl *Flight) bool { return fl.Token == 0 && !fl.HasLoaded() }); i >= 0 {
			shares[flights[i]] = append(shares[flights[i]], key)
		} else {
			own.Keys = append(own.Keys, key)
			shares[own] = own.Keys
		}
	}
	f.Add(own)
	return own, shares
}

// Refreshing reports whether key is being reloaded in the background.
func (f *Flights) Refreshing(key string) bool { return f.refreshing[key] }

// BeginRefresh notes that keys are being reloaded. It removes from wanted those
// that already are, and any that are too many.
func (f *Flights) BeginRefresh(wanted Wanted) {
	if f.refreshing == nil {
		f.refreshing = map[string]bool{}
	}
	for key := range wanted {
		if f.refreshing[key] || len(f.refreshing) >= maxRefreshes {
			delete(wanted, key)
		} else {
			f.refreshing[key] = true
		}
	}
}

// EndRefresh follows BeginRefresh, with what that left in wanted.
func (f *Flights) EndRefresh(wanted Wanted) {
	for key := range wanted {
		delete(f.refreshing, key)
	}
}
