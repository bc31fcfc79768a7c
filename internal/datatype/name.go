package datatype

// Name returns the name of the request's operation, as traces show it.
func (b Builder) Name() string { return opNames[b[1]] }

var opNames = [256]string{
	HashSet: "HashSet", HashGet: "HashGet", HashAll: "HashAll", HashRemove: "HashRemove",
	HashLen: "HashLen", HashValueLen: "HashValueLen", HashIncr: "HashIncr", HashIncrFloat: "HashIncrFloat",
	HashIncrDecimal: "HashIncrDecimal", HashSample: "HashSample", HashScan: "HashScan",
	ListPush: "ListPush", ListPop: "ListPop", ListLen: "ListLen", ListRange: "ListRange",
	ListGet: "ListGet", ListSet: "ListSet", ListInsert: "ListInsert", ListInsertAt: "ListInsertAt",
	ListRemove: "ListRemove", ListCut: "ListCut", ListTrim: "ListTrim", ListFind: "ListFind",
	ListMove: "ListMove", ListScan: "ListScan",
	SetAdd: "SetAdd", SetRemove: "SetRemove", SetHas: "SetHas", SetLen: "SetLen",
	SetSample: "SetSample", SetPop: "SetPop", SetMove: "SetMove", SetCombine: "SetCombine",
	SetStore: "SetStore", SetIntersectCount: "SetIntersectCount", SetScan: "SetScan",
	SortedAdd: "SortedAdd", SortedIncr: "SortedIncr", SortedRemove: "SortedRemove", SortedScore: "SortedScore",
	SortedRank: "SortedRank", SortedLen: "SortedLen", SortedRange: "SortedRange", SortedRangeStore: "SortedRangeStore",
	SortedCount: "SortedCount", SortedCut: "SortedCut", SortedPop: "SortedPop", SortedSample: "SortedSample",
	SortedCombine: "SortedCombine", SortedStore: "SortedStore", SortedIntersectCount: "SortedIntersectCount", SortedScan: "SortedScan",
	SortedScanByScore: "SortedScanByScore",
	GeoAdd:            "GeoAdd", GeoPosition: "GeoPosition", GeoDistance: "GeoDistance", GeoHash: "GeoHash",
	GeoSearch: "GeoSearch", GeoStore: "GeoStore",
	BitmapSet: "BitmapSet", BitmapGet: "BitmapGet", BitmapCount: "BitmapCount", BitmapFind: "BitmapFind",
	BitmapStore: "BitmapStore", BitmapFields: "BitmapFields", BitmapGetFields: "BitmapGetFields", BitmapLen: "BitmapLen",
	BitmapBytes: "BitmapBytes", BitmapWrite: "BitmapWrite",
	SketchAdd: "SketchAdd", SketchCount: "SketchCount", SketchMerge: "SketchMerge", SketchBytes: "SketchBytes",
	StreamAdd: "StreamAdd", StreamLen: "StreamLen", StreamRange: "StreamRange", StreamRemove: "StreamRemove",
	StreamTrim: "StreamTrim", StreamRead: "StreamRead", StreamLastID: "StreamLastID", StreamSetID: "StreamSetID",
	StreamInfo: "StreamInfo", StreamScan: "StreamScan",
	GroupCreate: "GroupCreate", GroupSetID: "GroupSetID", GroupDestroy: "GroupDestroy", GroupList: "GroupList",
	GroupAddConsumer: "GroupAddConsumer", GroupRemoveConsumer: "GroupRemoveConsumer", GroupConsumers: "GroupConsumers", GroupRead: "GroupRead",
	GroupAck: "GroupAck", GroupSummary: "GroupSummary", GroupPending: "GroupPending", GroupClaim: "GroupClaim",
	GroupAutoClaim: "GroupAutoClaim", Series: "Series", StreamDetail: "StreamDetail", ListStore: "ListStore", KeyKind: "KeyKind", KeyScan: "KeyScan",
}
