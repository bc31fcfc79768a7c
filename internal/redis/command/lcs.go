package command

// maxLCSCells bounds the table of LCS, at four bytes for each cell.
const maxLCSCells = 32 << 20

func lcs(c *Call) {
	first, second := c.Get(c.Args[1]), c.Get(c.Args[2])
	Require(isString(first) && isString(second), "ERR The specified keys must contain string values")
	var onlyLen, indexes, withLen bool
	var least int64
	for i := 3; i < len(c.Args); i++ {
		switch word := c.Args[i]; {
		case Is(word, "len"):
			onlyLen = true
		case Is(word, "idx"):
			indexes = true
		case Is(word, "withmatchlen"):
			withLen = true
		case Is(word, "minmatchlen") && i+1 < len(c.Args):
			i++
			least = Int64(c.Args[i])
		default:
			panic(ErrSyntax)
		}
	}
	Require(!onlyLen || !indexes, "ERR If you want both the length and indexes, please just use IDX.")
	common, runs := commonSubsequence(textOf(first), textOf(second))
	switch {
	case onlyLen:
		c.Int(len(common))
	case indexes:
		c.replyRuns(runs, least, withLen)
		c.Bulk("len")
		c.Int(len(common))
	default:
		c.Bulk(string(common))
	}
}

// run is a stretch that two strings share: where it starts in each, and its length.
type run struct{ a, b, n int }

func (c *Call) replyRuns(runs []run, least int64, withLen bool) {
	long := runs[:0]
	for _, r := range runs {
		if int64(r.n) >= least {
			long = append(long, r)
		}
	}
	c.Map(2)
	c.Bulk("matches")
	c.Array(len(long))
	for _, r := range long {
		if withLen {
			c.Array(3)
		} else {
			c.Array(2)
		}
		for _, start := range [...]int{r.a, r.b} {
			c.Array(2)
			c.Int(start)
			c.Int(start + r.n - 1)
		}
		if withLen {
			c.Int(r.n)
		}
	}
}

// commonSubsequence returns a longest one, and its runs from the last to the first.
func commonSubsequence(a, b string) (common []byte, runs []run) {
	width := len(b) + 1
	Require(int64(len(a)+1)*int64(width) <= maxLCSCells, "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")
	table := make([]uint32, (len(a)+1)*width)
	for i := range len(a) {
		above, row := table[i*width:], table[(i+1)*width:]
		for j := range len(b) {
			if a[i] == b[j] {
				row[j+1] = above[j] + 1
			} else {
				row[j+1] = max(above[j+1], row[j])
			}
		}
	}
	common = make([]byte, table[len(table)-1])
	for i, j, left := len(a), len(b), len(common); left > 0; {
		switch {
		case a[i-1] == b[j-1]:
			i, j, left = i-1, j-1, left-1
			common[left] = a[i]
			if last := len(runs) - 1; last >= 0 && runs[last].a == i+1 && runs[last].b == j+1 {
				runs[last] = run{i, j, runs[last].n + 1}
			} else {
				runs = append(runs, run{i, j, 1})
			}
		case table[(i-1)*width+j] > table[i*width+j-1]:
			i--
		default:
			j--
		}
	}
	return common, runs
}
