package datatype

import "github.com/shoalcache/shoal/internal/kind"

// Op is an operation. The numbers travel: never change or reuse one.
//
// Each comment gives the keys, if not just one; the arguments; and after → the
// reply. "a…" is any number of a, "a?" is a or nil, and brackets are an array.
// start and stop are as in Redis. A negative limit is no limit.
//
// A scan takes a cursor, "" at first, and a count. It gives [[a page], cursor?],
// with nil after the last page. A sample takes a count, and gives distinct
// elements unless that is negative.
//
// Those marked "waits" may have [kind.FlagWaits].
type Op uint8

// Keys of any kind.
const (
	KeyKind Op = 200 // → its [kind.Kind]
	// The kind: a hash, a set or a sorted set; a cursor, which is a number; count →
	// [[a page, as the kind's own scan has it], cursor]. The first and last cursors are 0.
	KeyScan Op = 201
	// An op that [Op.Joins], and the arguments of each of its requests as text… → their
	// replies…. It is one write, so if any of them fails none has an effect.
	Series Op = 202
)

// Hashes. Numbers are stored as decimal text.
const (
	HashSet         Op = 1  // onlyNew, (field, value)… → the number added
	HashGet         Op = 2  // field… → [value?…]
	HashAll         Op = 3  // withFields, withValues → [(field, value)…]
	HashRemove      Op = 4  // field… → the number removed
	HashLen         Op = 5  // → length
	HashValueLen    Op = 6  // field → length?
	HashIncr        Op = 7  // field, delta → value
	HashIncrFloat   Op = 8  // field, delta → value
	HashIncrDecimal Op = 9  // field, delta as text → value as text, with the precision of Redis's HINCRBYFLOAT
	HashSample      Op = 10 // withValues, count → [(field, value)…]
	HashScan        Op = 11 // a scan of (field, value)
)

// Lists. "back" chooses the end.
const (
	ListPush     Op = 20 // back, onlyExisting, value… → length
	ListPop      Op = 21 // keys…; back, count → [index of the first key that has any, [value…]]?; waits
	ListLen      Op = 22 // → length
	ListRange    Op = 23 // start, stop → [value…]
	ListGet      Op = 24 // index → value?
	ListSet      Op = 25 // index, value → nil
	ListInsert   Op = 26 // after, pivot, value → length; 0 with no list, -1 with no pivot
	ListInsertAt Op = 27 // index, value… → length. They go before the index, which may be the length
	ListRemove   Op = 28 // count, value → the number removed. The count is as in LREM
	ListCut      Op = 29 // start, stop → the number removed
	ListTrim     Op = 30 // start, stop → nil
	ListFind     Op = 31 // value, rank, limit of matches, limit of comparisons → [index…]
	ListMove     Op = 32 // source, destination; fromBack, toBack → value?; waits
	ListScan     Op = 33 // a scan of values
	ListStore    Op = 34 // value… → length. They replace the key, whatever it holds
)

// Sets. "how" is a [Combination].
const (
	SetAdd            Op = 40 // member… → the number added
	SetRemove         Op = 41 // member… → the number removed
	SetHas            Op = 42 // member… → [0 or 1…]
	SetLen            Op = 43 // → length
	SetSample         Op = 44 // count → [member…]
	SetPop            Op = 45 // count → [member…]
	SetMove           Op = 46 // source, destination; member → 0 or 1
	SetCombine        Op = 47 // keys…; how → [member…], in order. Of one key, its members
	SetStore          Op = 48 // destination, keys…; how → length
	SetIntersectCount Op = 49 // keys…; limit → count
	SetScan           Op = 50 // a scan of members. A member is also a cursor
)

// Sorted sets. A selection is what [Builder.ByRank] and its siblings append. A
// recipe is a [Combination], an [Aggregate], and a weight for every key or for none.
// Its keys may also be sets, whose scores are 1.
const (
	SortedAdd            Op = 60 // [AddFlags], (score, member)… → the number added
	SortedIncr           Op = 61 // [AddFlags], delta, member → score?
	SortedRemove         Op = 62 // member… → the number removed
	SortedScore          Op = 63 // member… → [score?…]
	SortedRank           Op = 64 // descending, member → rank?
	SortedLen            Op = 65 // → length
	SortedRange          Op = 66 // descending, selection, offset, limit → [(member, score)…]
	SortedRangeStore     Op = 67 // destination, source; as SortedRange → length
	SortedCount          Op = 68 // selection → count
	SortedCut            Op = 69 // selection → the number removed
	SortedPop            Op = 70 // keys…; highest, count → [index of the first key that has any, [(member, score)…]]?; waits
	SortedSample         Op = 71 // count → [(member, score)…]
	SortedCombine        Op = 72 // keys…; recipe → [(member, score)…]
	SortedStore          Op = 73 // destination, keys…; recipe → length
	SortedIntersectCount Op = 74 // keys…; limit → count
	SortedScan           Op = 75 // a scan of (member, score), by member. A member is also a cursor
	SortedScanByScore    Op = 76 // the same, by score
)

// Geo sets, which are sorted sets. Distances are in metres. A search is: a member?,
// and after nil a longitude and a latitude; a radius?, and after nil a width and a
// height; an order, of 1, -1 or 0 for none; a limit; and whether any matches will do.
const (
	GeoAdd      Op = 80 // [AddFlags], (longitude, latitude, member)… → the number added
	GeoPosition Op = 81 // member… → [[longitude, latitude]?…]
	GeoDistance Op = 82 // member, member → distance?
	GeoHash     Op = 83 // member… → [geohash?…]
	GeoSearch   Op = 84 // search → [[member, distance, score, longitude, latitude]…]
	GeoStore    Op = 85 // destination, source; search, unit? → length. With a unit, scores are distances in it
)

// Bitmaps. A window is a start, a stop?, and whether they count bits and not bytes.
const (
	BitmapSet       Op = 90 // offset, bit → the old bit
	BitmapGet       Op = 91 // offset → bit
	BitmapCount     Op = 92 // window → count
	BitmapFind      Op = 93 // bit, window → offset, or -1
	BitmapStore     Op = 94 // destination, keys…; [BitOp] → length in bytes
	BitmapFields    Op = 95 // what [Builder.Field] appends… → [value?…]
	BitmapGetFields Op = 96 // the same, with only FieldGet
	BitmapLen       Op = 97 // → length in bytes
	BitmapBytes     Op = 98 // start, stop → bytes?
	BitmapWrite     Op = 99 // offset in bytes?, bytes → length in bytes. With nil, they replace the key
)

// HyperLogLogs.
const (
	SketchAdd   Op = 110 // element… → whether it changed
	SketchCount Op = 111 // keys…; → the estimate of their union
	SketchMerge Op = 112 // destination, keys…; Redis's bytes of more… → nil
	SketchBytes Op = 113 // → Redis's bytes?
)

// Streams. An entry is [id, [(field, value)…]]. A trim is nil; or a length or a
// lowest ID to keep, whether to trim only by hundreds, and a limit. Times are in
// milliseconds. A group's position is an id?, nil for the end, and entriesRead?.
const (
	StreamAdd    Op = 120 // onlyExisting, id or its time alone or nil, trim, (field, value)… → id?
	StreamLen    Op = 121 // → length
	StreamRange  Op = 122 // descending, lowest id, highest id, limit → [entry…]
	StreamRemove Op = 123 // id… → the number removed
	StreamTrim   Op = 124 // trim → the number removed
	StreamRead   Op = 125 // keys…; limit, for each key the id to read after → [[index of key, [entry…]]…]; waits
	StreamLastID Op = 126 // → id
	StreamSetID  Op = 127 // id, entriesAdded?, highest deleted id? → nil
	StreamInfo   Op = 128 // → [length, last id, highest deleted id, entriesAdded, groups, first entry?, last entry?]
	StreamScan   Op = 129 // a scan of entries

	GroupCreate         Op = 130 // group, createStream, position → nil
	GroupSetID          Op = 131 // group, position → nil
	GroupDestroy        Op = 132 // group → 0 or 1
	GroupList           Op = 133 // → [[name, consumers, pending, last id, entriesRead?, Redis's lag?, entries after last id]…]
	GroupAddConsumer    Op = 134 // group, consumer → 0 or 1
	GroupRemoveConsumer Op = 135 // group, consumer → the number it had pending
	GroupConsumers      Op = 136 // group → [[name, pending, idle]…]
	// keys…; group, consumer, noAck, limit, for each key an id? → as StreamRead; waits.
	// Nil reads new entries, and an id the consumer's pending ones after it, of which
	// a deleted one is [id, nil].
	GroupRead    Op = 137
	GroupAck     Op = 138 // group, id… → the number acknowledged
	GroupSummary Op = 139 // group → [pending, lowest id?, highest id?, [[consumer, pending]…]]
	GroupPending Op = 140 // group, consumer?, minIdle, lowest id, highest id, limit → [[id, consumer, idle, deliveries]…]
	// group, consumer, minIdle, justIDs, force, idle?, time?, deliveries?, last id?, id… → [entry or id…]
	GroupClaim Op = 141
	// group, consumer, minIdle, justIDs, lowest id, count → [[entry or id…], [deleted id…], next id]
	GroupAutoClaim Op = 142
	// limit → [length, last id, highest deleted id, entriesAdded, first id, [entry…], [group…]]. A
	// group is [name, last id, entriesRead?, lag?, pending, [[id, consumer, time, deliveries]…],
	// [[consumer, time seen, pending, [[id, time, deliveries]…]]…]]
	StreamDetail Op = 143
)

type operation struct {
	run    func(*call)
	writes bool
	keys   int
	more   bool // it takes any number of keys beyond those
}

var operations = [256]operation{
	KeyKind: {run: func(c *call) { c.out.int(int(c.keys[0].Kind)) }, keys: 1},
	KeyScan: {run: keyScan, keys: 1},
	Series:  {run: series, keys: 1, writes: true},

	HashSet:         {run: hashSet, keys: 1, writes: true},
	HashGet:         {run: hashGet, keys: 1},
	HashAll:         {run: hashAll, keys: 1},
	HashRemove:      {run: func(c *call) { removeKeys(c, kind.Hash) }, keys: 1, writes: true},
	HashLen:         {run: func(c *call) { c.out.int(c.read(0, kind.Hash).Len()) }, keys: 1},
	HashValueLen:    {run: hashValueLen, keys: 1},
	HashIncr:        {run: hashIncr, keys: 1, writes: true},
	HashIncrFloat:   {run: hashIncrFloat, keys: 1, writes: true},
	HashIncrDecimal: {run: hashIncrDecimal, keys: 1, writes: true},
	HashSample:      {run: hashSample, keys: 1},
	HashScan:        {run: hashScan, keys: 1},

	ListPush:     {run: listPush, keys: 1, writes: true},
	ListPop:      {run: listPop, keys: 1, more: true, writes: true},
	ListLen:      {run: func(c *call) { c.out.int(c.read(0, kind.List).Len()) }, keys: 1},
	ListRange:    {run: listRange, keys: 1},
	ListGet:      {run: listGet, keys: 1},
	ListSet:      {run: listSet, keys: 1, writes: true},
	ListInsert:   {run: listInsert, keys: 1, writes: true},
	ListInsertAt: {run: listInsertAt, keys: 1, writes: true},
	ListRemove:   {run: listRemove, keys: 1, writes: true},
	ListCut:      {run: listCut, keys: 1, writes: true},
	ListTrim:     {run: listTrim, keys: 1, writes: true},
	ListFind:     {run: listFind, keys: 1},
	ListMove:     {run: listMove, keys: 2, writes: true},
	ListStore:    {run: listStore, keys: 1, writes: true},
	ListScan:     {run: listScan, keys: 1},

	SetAdd:            {run: setAdd, keys: 1, writes: true},
	SetRemove:         {run: func(c *call) { removeKeys(c, kind.Set) }, keys: 1, writes: true},
	SetHas:            {run: setHas, keys: 1},
	SetLen:            {run: func(c *call) { c.out.int(c.read(0, kind.Set).Len()) }, keys: 1},
	SetSample:         {run: setSample, keys: 1},
	SetPop:            {run: setPop, keys: 1, writes: true},
	SetMove:           {run: setMove, keys: 2, writes: true},
	SetCombine:        {run: setCombine, keys: 1, more: true},
	SetStore:          {run: setStore, keys: 2, more: true, writes: true},
	SetIntersectCount: {run: func(c *call) { intersectCount(c, kind.Set) }, keys: 1, more: true},
	SetScan:           {run: setScan, keys: 1},

	SortedAdd:            {run: sortedAdd, keys: 1, writes: true},
	SortedIncr:           {run: sortedIncr, keys: 1, writes: true},
	SortedRemove:         {run: sortedRemove, keys: 1, writes: true},
	SortedScore:          {run: sortedScore, keys: 1},
	SortedRank:           {run: sortedRank, keys: 1},
	SortedLen:            {run: func(c *call) { c.out.int(c.sorted(0).len()) }, keys: 1},
	SortedRange:          {run: sortedRange, keys: 1},
	SortedRangeStore:     {run: sortedRangeStore, keys: 2, writes: true},
	SortedCount:          {run: sortedCount, keys: 1},
	SortedCut:            {run: sortedCut, keys: 1, writes: true},
	SortedPop:            {run: sortedPop, keys: 1, more: true, writes: true},
	SortedSample:         {run: sortedSample, keys: 1},
	SortedCombine:        {run: sortedCombine, keys: 1, more: true},
	SortedStore:          {run: sortedStore, keys: 2, more: true, writes: true},
	SortedIntersectCount: {run: func(c *call) { intersectCount(c, kind.SortedSet) }, keys: 1, more: true},
	SortedScan:           {run: sortedScan, keys: 1},
	SortedScanByScore:    {run: sortedScanByScore, keys: 1},

	GeoAdd:      {run: geoAdd, keys: 1, writes: true},
	GeoPosition: {run: geoPosition, keys: 1},
	GeoDistance: {run: geoDistance, keys: 1},
	GeoHash:     {run: geoHash, keys: 1},
	GeoSearch:   {run: geoSearch, keys: 1},
	GeoStore:    {run: geoStore, keys: 2, writes: true},

	BitmapSet:       {run: bitmapSet, keys: 1, writes: true},
	BitmapGet:       {run: bitmapGet, keys: 1},
	BitmapCount:     {run: bitmapCount, keys: 1},
	BitmapFind:      {run: bitmapFind, keys: 1},
	BitmapStore:     {run: bitmapStore, keys: 2, more: true, writes: true},
	BitmapFields:    {run: bitmapFields, keys: 1, writes: true},
	BitmapGetFields: {run: bitmapGetFields, keys: 1},
	BitmapLen:       {run: func(c *call) { c.out.int64(c.bitmap(0).len()) }, keys: 1},
	BitmapBytes:     {run: bitmapBytes, keys: 1},
	BitmapWrite:     {run: bitmapWrite, keys: 1, writes: true},

	SketchAdd:   {run: sketchAdd, keys: 1, writes: true},
	SketchCount: {run: sketchCount, keys: 1, more: true},
	SketchMerge: {run: sketchMerge, keys: 1, more: true, writes: true},
	SketchBytes: {run: sketchBytes, keys: 1},

	StreamAdd:    {run: streamAdd, keys: 1, writes: true},
	StreamLen:    {run: func(c *call) { c.out.int(c.stream(0).len()) }, keys: 1},
	StreamRange:  {run: streamRange, keys: 1},
	StreamRemove: {run: streamRemove, keys: 1, writes: true},
	StreamTrim:   {run: streamTrim, keys: 1, writes: true},
	StreamRead:   {run: streamRead, keys: 1, more: true},
	StreamLastID: {run: func(c *call) { c.out.id(c.stream(0).header().last) }, keys: 1},
	StreamSetID:  {run: streamSetID, keys: 1, writes: true},
	StreamInfo:   {run: streamInfo, keys: 1},
	StreamDetail: {run: streamDetail, keys: 1},
	StreamScan:   {run: streamScan, keys: 1},

	GroupCreate:         {run: groupCreate, keys: 1, writes: true},
	GroupSetID:          {run: groupSetID, keys: 1, writes: true},
	GroupDestroy:        {run: groupDestroy, keys: 1, writes: true},
	GroupList:           {run: groupList, keys: 1},
	GroupAddConsumer:    {run: groupAddConsumer, keys: 1, writes: true},
	GroupRemoveConsumer: {run: groupRemoveConsumer, keys: 1, writes: true},
	GroupConsumers:      {run: groupConsumers, keys: 1},
	GroupRead:           {run: groupRead, keys: 1, more: true, writes: true},
	GroupAck:            {run: groupAck, keys: 1, writes: true},
	GroupSummary:        {run: groupSummary, keys: 1},
	GroupPending:        {run: groupPending, keys: 1},
	GroupClaim:          {run: groupClaim, keys: 1, writes: true},
	GroupAutoClaim:      {run: groupAutoClaim, keys: 1, writes: true},
}
