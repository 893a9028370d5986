package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"nlda/internal/store"
)

// bestOf is the rule, spelt out: the disks that may take the next shard.
func bestOf(disks []store.Disk, held []int) (best []int) {
	var least [3]int
	for i, d := range disks {
		var key [3]int
		for _, h := range held {
			for level, same := range []bool{h == i, disks[h].Domain == d.Domain, disks[h].Host == d.Host} {
				if same {
					key[level]++
				}
			}
		}
		switch order := slices.Compare(key[:], least[:]); {
		case d.State != store.Up || d.Weight == 0:
		case best == nil || order < 0:
			best, least = []int{i}, key
		case order == 0:
			best = append(best, i)
		}
	}
	return best
}

func oddCluster(rng *rand.Rand, disks, hosts, domains int, weights ...float64) []store.Disk {
	all := make([]store.Disk, disks)
	for i := range all {
		host := rng.IntN(hosts)
		all[i] = store.Disk{Host: fmt.Sprint(host), Domain: fmt.Sprint(host % domains), Weight: weights[rng.IntN(len(weights))], State: store.Up}
		if rng.IntN(8) == 0 {
			all[i].State = store.Down
		}
	}
	return all
}

func TestEveryPickKeepsTheRule(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	for round := range 60 {
		disks := oddCluster(rng, 1+rng.IntN(150), 1+rng.IntN(120), 1+round%3*4, 0, 1, 3, 1e-320, math.MaxFloat64)
		chooser, held := NewChooser(disks), []int{rng.IntN(len(disks))}
		for range 40 {
			got, want := chooser.Choose(rng, held, 1), bestOf(disks, held)
			if (got == nil) != (want == nil) || got != nil && !slices.Contains(want, got[0]) {
				t.Fatalf("round %d: with %v held it chose %v, not one of %v", round, held, got, want)
			}
			held = append(held, got...)
		}
	}
}

func TestPicksGoByWeight(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 5))
	for _, hosts := range []int{4, 100} { // without guesses, and with
		disks := oddCluster(rng, 150, hosts, 1, 1, 2, 5)
		chooser := NewChooser(disks)
		held := chooser.Choose(rng, nil, hosts*2/5+1)
		const draws = 20_000
		got, best, total := map[int]float64{}, bestOf(disks, held), 0.0
		for range draws {
			got[chooser.Choose(rng, held, 1)[0]]++
		}
		for _, i := range best {
			total += disks[i].Weight
		}
		for _, i := range best {
			if want := draws * disks[i].Weight / total; math.Abs(got[i]-want) > 4.5*math.Sqrt(want) {
				t.Errorf("%d hosts: disk %d was picked %.0f times, want about %.0f", hosts, i, got[i], want)
			}
		}
	}
}

func BenchmarkChoose(b *testing.B) {
	rng, disks := rand.New(rand.NewPCG(6, 6)), cluster(120, 60)
	for b.Loop() {
		Choose(rng, disks, nil, 144)
	}
}
