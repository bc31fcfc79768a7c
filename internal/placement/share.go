package placement

// tally counts the members' duties of one kind, and prices them by the members'
// weights. The prices are Sainte-Laguë's: once no duty can move to where it costs
// less, the counts are as nearly in proportion to the weights as they can be.
type tally struct {
	count []int
	price []float64 // the inverse of the weight
	total float64   // of the weights
}

// reluctant is the weight of a member that is to have only the duties that no
// other can take.
const reluctant = 1e-12

func newTally(weights []float64) tally {
	t := tally{count: make([]int, len(weights)), price: make([]float64, len(weights))}
	for m, w := range weights {
		t.price[m], t.total = 1/w, t.total+w
	}
	return t
}

// last returns what m's last duty costs.
func (t *tally) last(m int) float64 { return float64(2*t.count[m]-1) * t.price[m] }

// next returns what one more would.
func (t *tally) next(m int) float64 { return float64(2*t.count[m]+1) * t.price[m] }

// fair returns m's share of so many duties, rounded down.
func (t *tally) fair(m, duties int) int { return int(float64(duties) / (t.total * t.price[m])) }

// Share says how much a member should be given.
type Share struct {
	// Weight counts against the other members'. With none, a member gets only the
	// copies that no other can take. If no member has any, all are equal.
	Weight float64
	// Standby makes it own no range that another holder can.
	Standby bool
}
