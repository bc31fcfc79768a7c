package datatype

const (
	quickItems = 256
	quickBytes = 4 << 10 // of arguments
)

// quick reports whether a request's work is small, however large its collections.
func quick(op Op, args Reader) bool {
	few := func(count int) bool { return count >= 0 && count <= quickItems }
	// Ends that count from the same side say how much lies between them.
	narrow := func() bool {
		start, stop := args.Int(), args.Int()
		return start < 0 == (stop < 0) && stop-start < quickItems
	}
	if len(args.rest) > quickBytes {
		return false
	}
	switch op {
	case KeyKind, Series, HashSet, HashGet, HashRemove, HashLen, HashValueLen, HashIncr, HashIncrFloat,
		ListPush, ListLen, ListGet, ListSet, ListInsertAt, ListCut, ListTrim, ListMove,
		SetAdd, SetRemove, SetHas, SetLen, SetMove,
		SortedAdd, SortedIncr, SortedRemove, SortedScore, SortedRank, SortedLen, SortedCount,
		GeoAdd, GeoPosition, GeoDistance, GeoHash,
		BitmapSet, BitmapGet, BitmapFields, BitmapGetFields, BitmapLen, SketchAdd,
		StreamAdd, StreamLen, StreamRemove, StreamTrim, StreamLastID, StreamSetID, StreamInfo,
		GroupCreate, GroupSetID, GroupDestroy, GroupAddConsumer, GroupAck, GroupClaim:
		return true
	case ListRange:
		return narrow()
	case SortedRange:
		args.Bool()
		if args.Int() == selectRank {
			return narrow()
		}
		args.Skip(5)
	case SetSample, SetPop, SortedSample, StreamRead: // the count comes first
	case ListPop, SortedPop, HashSample:
		args.Skip(1)
	case StreamRange, GroupRead:
		args.Skip(3)
	default:
		return false
	}
	return few(args.Int())
}
