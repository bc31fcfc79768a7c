package store

import "slices"

// entryOverhead is an entry's share of the index (11 to 30 bytes, usually 14)
// and of the policy's window and ghosts.
const entryOverhead = 32

// largerClasses are the sizes above 256 bytes in which Go allocates small objects.
var largerClasses = [...]uint16{
	288, 320, 352, 384, 416, 448, 480, 512, 576, 640, 704, 768, 896, 1024, 1152, 1280, 1408, 1536,
	1792, 2048, 2304, 2688, 3072, 3200, 3456, 4096, 4864, 5376, 6144, 6528, 6784, 6912, 8192, 9472,
	9728, 10240, 10880, 12288, 13568, 14336, 16384, 18432, 19072, 20480, 21760, 24576, 27264, 28672, 32768,
}

// allocSize returns the heap taken by an allocation of n bytes. It may be over
// by 8 for n under 32.
func allocSize(n int) int64 {
	const step, page = 16, 8192
	switch {
	case n <= 256:
		return int64(n+step-1) &^ (step - 1)
	case n > 32768:
		return int64(n+page-1) &^ (page - 1)
	}
	i, _ := slices.BinarySearch(largerClasses[:], uint16(n))
	return int64(largerClasses[i])
}
