package placement

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"nlda/internal/store"
)

func cluster(hosts, perHost int) (disks []store.Disk) {
	for i := range hosts * perHost {
		disks = append(disks, store.Disk{ID: store.DiskID(fmt.Sprint(i/perHost, "/", i)), Host: fmt.Sprint(i / perHost), Weight: 1, State: store.Up})
	}
	return disks
}

func hostsOf(disks []store.Disk, chosen []store.DiskID) (hosts []string) {
	for _, id := range chosen {
		hosts = append(hosts, disks[slices.IndexFunc(disks, func(d store.Disk) bool { return d.ID == id })].Host)
	}
	return hosts
}

func TestSpread(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, c := range []struct{ hosts, perHost, mostOnDisk, mostOnHost, disksLost, hostsLost int }{
		{25, 6, 1, 6, 24, 4}, {72, 60, 1, 2, 24, 12}, {1, 150, 1, 144, 24, 0}, {10, 10, 2, 15, 12, 1}, {1, 5, 29, 144, 0, 0},
	} {
		disks := cluster(c.hosts, c.perHost)
		// In two steps, as when some writes have to go elsewhere.
		chosen := Choose(rng, disks, nil, 100)
		chosen = append(chosen, Choose(rng, disks, chosen, 44)...)
		hosts := hostsOf(disks, chosen)
		got := [4]int{
			slices.Max(slices.Collect(maps.Values(count(chosen)))), slices.Max(slices.Collect(maps.Values(count(hosts)))),
			Survives(chosen, 24), Survives(hosts, 24),
		}
		if len(chosen) != 144 || got != [4]int{c.mostOnDisk, c.mostOnHost, c.disksLost, c.hostsLost} || Best(len(disks), 144, 24) != c.disksLost {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestWeightsAndStates(t *testing.T) {
	rng, disks := rand.New(rand.NewPCG(2, 2)), cluster(1, 200)
	for i := range 100 {
		disks[i].Weight = 3
	}
	disks[0].State, disks[199].Weight = store.Down, 0
	var all []store.DiskID
	for range 2000 {
		all = append(all, Choose(rng, disks, nil, 5)...)
	}
	counts, heavy := count(all), 0
	for _, d := range disks[:100] {
		heavy += counts[d.ID]
	}
	if share := float64(heavy) / float64(len(all)); share < 0.73 || share > 0.77 || counts[disks[0].ID]+counts[disks[199].ID] > 0 {
		t.Errorf("three quarters of the weight got %.3f of the shards; unusable disks got %d and %d", share, counts[disks[0].ID], counts[disks[199].ID])
	}
	if chosen := Choose(rng, disks[:1], nil, 1); chosen != nil {
		t.Errorf("with no disk up: %v", chosen)
	}
}

func TestDomainsComeBeforeHosts(t *testing.T) {
	disks := cluster(6, 10)
	for i := range disks {
		disks[i].Domain = []string{"small", "large"}[min(1, i/10)]
	}
	onHost := count(hostsOf(disks, Choose(rand.New(rand.NewPCG(3, 3)), disks, nil, 20)))
	if want := map[string]int{"0": 10, "1": 2, "2": 2, "3": 2, "4": 2, "5": 2}; !maps.Equal(onHost, want) {
		t.Errorf("the hosts got %v", onHost)
	}
}

func TestAMoveThatIsAllowedCostsNoProtection(t *testing.T) {
	rng, allowed := rand.New(rand.NewPCG(2, 2)), map[bool]int{}
	for range 5000 {
		disks := make([]store.Disk, 4+rng.IntN(20))
		for i := range disks {
			host := rng.IntN(6)
			disks[i] = store.Disk{ID: store.DiskID(fmt.Sprint(i)), Host: fmt.Sprint(host), Domain: fmt.Sprint(host / 2), Weight: 1, State: store.Up}
		}
		data, parity := 2+rng.IntN(8), 1+rng.IntN(8)
		before := Resolve(disks, Choose(rng, disks[:3+rng.IntN(len(disks)-3)], nil, data+parity))
		rule, to := RuleFor(disks, data+parity), disks[rng.IntN(len(disks))]
		was, is := LossesOf(before, parity), LossesOf(append([]store.Disk{to}, before[1:]...), parity)
		ok := rule.Allows(before[1:], before[0], to, data)
		if allowed[ok]++; ok && (is.Disks < was.Disks || is.Hosts < was.Hosts || is.Domains < was.Domains) || !ok && to == before[0] {
			t.Fatalf("a move of the first of %v to %v takes the losses from %v to %v, and is allowed: %t", before, to, was, is, ok)
		}
	}
	if allowed[true] < 1000 || allowed[false] < 1000 {
		t.Errorf("the answers are too one-sided: %v", allowed)
	}
}
