package durability

import (
	"fmt"
	"math"
	"testing"

	"nlda/internal/dev/treetest"
	"nlda/internal/sim"
	"nlda/internal/stripes/placement"
)

var must = treetest.Must

func sameDigits(t *testing.T, what string, got, want float64) {
	t.Helper()
	if fmt.Sprintf("%.2e", got) != fmt.Sprintf("%.2e", want) {
		t.Errorf("%s is %.4e, want %.2e", what, got, want)
	}
}

func odds(t *testing.T, disks, data, parity, failed int) Odds {
	o, err := OddsOf(disks, data, parity, failed)
	must(t, err)
	return o
}

// The figures are those of Haddock's dissertation (UAB, 2019), recomputed.
func TestPublishedOdds(t *testing.T) {
	for _, c := range []struct {
		data, parity, failed, defects int
		want                          float64
	}{{20, 4, 12, 2, 2.92e-2}, {20, 4, 200, 4, 1.98e-1}, {120, 24, 12, 12, 5.30e-11}, {120, 24, 100, 14, 1.19e-1}, {120, 24, 200, 24, 5.18e-2}} {
		sameDigits(t, fmt.Sprint(c), odds(t, 1000, c.data, c.parity, c.failed).Exactly[c.defects], c.want)
	}
	sameDigits(t, "the loss of RS(120,24)", odds(t, 1440, 120, 24, 25).Loss, 1.35e-26)
	if got := fmt.Sprintf("%.1e", odds(t, 1440, 20, 4, 5).Loss); got != "8.3e-10" { // given to two digits
		t.Errorf("the loss of RS(20,4) is %s", got)
	}
}

func TestOddsAreThoseOfThePlacement(t *testing.T) {
	const failed, stripes = 4, 5000
	for _, disks := range []int{40, 12, 7, 5} { // the last two double up
		chooser, rng := placement.NewChooser(sim.Cluster(disks, 1)), sim.Rand(1, 0, disks)
		seen := make([]float64, 13)
		for range stripes {
			defects := 0
			for _, disk := range chooser.Choose(rng, nil, 12) {
				if disk < failed {
					defects++
				}
			}
			seen[defects]++
		}
		for defects, chance := range odds(t, disks, 9, 3, failed).Exactly {
			if want := chance * stripes; math.Abs(seen[defects]-want) > 4*math.Sqrt(want) {
				t.Errorf("on %d disks, %.0f stripes have %d defects, want about %.0f", disks, seen[defects], defects, want)
			}
		}
	}
}

func TestOnlyTheImpossibleIsZero(t *testing.T) {
	if rare, impossible := odds(t, 1e9, 56, 200, 201).Loss, odds(t, 1e9, 56, 200, 200).Loss; rare != Least || impossible != 0 {
		t.Errorf("got %g and %g", rare, impossible)
	}
}
