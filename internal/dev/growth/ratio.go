package growth

// Limit is how many times as much an everyday command may cost on an archive of ten times the size.
const Limit = 2

// Ratios are the figures of one cost, divided by those of another.
type Ratios struct{ Trips, Read, Written, CPU float64 }

// Over returns the ratios of c to a smaller archive's cost. That of two zeros is 1.
func (c Cost) Over(small Cost) Ratios {
	return Ratios{ratio(c.Trips, small.Trips), ratio(c.Read, small.Read), ratio(c.Written, small.Written), ratio(int64(c.CPU), int64(small.CPU))}
}

func ratio(large, small int64) float64 {
	if large == small {
		return 1
	}
	return float64(large) / float64(small)
}

// OfCounts returns the highest of the ratios that do not depend on the machine.
func (r Ratios) OfCounts() float64 { return max(r.Trips, r.Read, r.Written) }
