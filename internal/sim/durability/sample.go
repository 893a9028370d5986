package durability

import (
	"context"
	"runtime"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/sim"
	"nlda/internal/stripes/placement"
)

// Sampling says how much is simulated.
type Sampling struct {
	Trials int
	// Stripes is the most stripes that a trial follows. If the site has more, each followed stripe stands for an equal
	// share.
	Stripes int
	Seed    uint64
}

func (s Sampling) validate() error {
	return sim.FirstError(sim.Within("trials", s.Trials, 2, 1_000_000), sim.Within("sample-stripes", s.Stripes, 1, 100_000))
}

// sample is what all trials start from.
type sample struct {
	site   Site
	seed   uint64
	trials int
	placed [][]int // the disks of each stripe
	weight float64 // how many stripes each stands for
}

func newSample(site Site, s Sampling) sample {
	chooser, rng := placement.NewChooser(sim.Cluster(site.Disks, site.Hosts)), sim.Rand(s.Seed, forPlacement, 0)
	placed := make([][]int, int(min(float64(s.Stripes), site.Stripes())))
	for i := range placed {
		placed[i] = chooser.Choose(rng, nil, site.shards())
	}
	return sample{site, s.Seed, s.Trials, placed, site.Stripes() / float64(len(placed))}
}

// laneTrials is the number of trials in a lane. The trials of a lane share judges, which draw random numbers too, so
// results would vary between hosts if this depended on the number of cores.
const laneTrials = 16

// lane runs some trials, one after another.
type lane struct {
	sample
	policy   Policy
	triggers triggers
	hosts    *hosts
	record   *catalog.Stripe
}

func (s sample) run(ctx context.Context, policy Policy, at triggers) ([]tally, error) {
	tallies := make([]tally, s.trials)
	return tallies, parallel.Try((s.trials+laneTrials-1)/laneTrials, runtime.GOMAXPROCS(0), func(n int) (err error) {
		l := &lane{s, policy, at, newHosts(s.site, policy), s.site.newRecord()}
		for i := n * laneTrials; i < min((n+1)*laneTrials, s.trials) && err == nil; i++ {
			tallies[i], err = l.runTrial(ctx, i)
		}
		return err
	})
}
