package durability

import (
	"math/big"

	"nlda/internal/sim"
)

// Least is the smallest chance that is reported. A smaller one is rounded up to it, as it might otherwise become zero.
const Least = 1e-300

// Odds are the chances for one stripe once some disks have failed. A zero means that it cannot happen.
type Odds struct {
	// Exactly and AtLeast are indexed by the number of defects, from zero to the number of shards.
	Exactly, AtLeast []float64
	Loss             float64
}

// OddsOf counts the ways in which the failed disks can fall on a stripe's disks, all being equally likely.
func OddsOf(disks, data, parity, failed int) (Odds, error) {
	if err := sim.FirstError(sim.Within("disks", disks, 1, 1_000_000_000), sim.CheckWidth(data, parity), sim.Within("failed", failed, 0, disks)); err != nil {
		return Odds{}, err
	}
	// Placement gives every disk the same number of shards, each, and gives fuller of the disks one more. If there are more
	// disks than shards, each is zero.
	shards := data + parity
	each, fuller := shards/disks, shards%disks
	choose := func(n, k int) *big.Int { return new(big.Int).Binomial(int64(n), int64(k)) }
	all := choose(disks, fuller)
	chance := func(ways *big.Int) float64 {
		if ways.Sign() == 0 {
			return 0
		}
		p, _ := new(big.Rat).SetFrac(ways, all).Float64()
		return max(p, Least)
	}
	odds, orMore := Odds{Exactly: make([]float64, shards+1), AtLeast: make([]float64, shards+1)}, new(big.Int)
	for defects := shards; defects >= 0; defects-- {
		if hit := defects - each*failed; hit >= 0 && hit <= fuller {
			ways := choose(failed, hit)
			odds.Exactly[defects] = chance(ways.Mul(ways, choose(disks-failed, fuller-hit)))
			orMore.Add(orMore, ways)
		}
		odds.AtLeast[defects] = chance(orMore)
	}
	odds.Loss = odds.AtLeast[parity+1]
	return odds, nil
}
