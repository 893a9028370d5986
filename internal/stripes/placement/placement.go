// Package placement decides which disks get a stripe's shards, and works out which losses a placement survives.
// It does no I/O, and is deterministic given its source of randomness.
package placement

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"

	"nlda/internal/store"
)

// Choose picks disks for n more shards of a stripe whose other shards are on held. Each goes to a disk with the
// fewest shards of this stripe; among those, to a domain and then a host with the fewest; among those, at random by
// weight. Disks that are not up or have no weight are passed over. If that leaves none, the result is nil.
func Choose(rng *rand.Rand, disks []store.Disk, held []store.DiskID, n int) []store.DiskID {
	var holders []int
	onDisk := count(held)
	for i, d := range disks {
		for range onDisk[d.ID] {
			holders = append(holders, i)
		}
	}
	picks := NewChooser(disks).Choose(rng, holders, n)
	if picks == nil {
		return nil
	}
	chosen := make([]store.DiskID, n)
	for i, pick := range picks {
		chosen[i] = disks[pick].ID
	}
	return chosen
}

// Survives returns how many failure domains can be lost, in the worst case, without losing more than spare shards. domains has
// the disk or host of each sound shard.
func Survives[Domain comparable](domains []Domain, spare int) int {
	sizes := slices.Sorted(maps.Values(count(domains)))
	losses := 0
	for _, size := range slices.Backward(sizes) {
		spare -= size
		if spare < 0 {
			break
		}
		losses++
	}
	return losses
}

// Losses is how many disks, hosts or domains a stripe can lose in the worst case.
type Losses struct{ Disks, Hosts, Domains int }

// LossesOf is Survives for each kind of failure. sound has the disk of each sound shard.
func LossesOf(sound []store.Disk, spare int) Losses {
	names := make([]string, len(sound))
	by := func(name func(store.Disk) string) int {
		for i, d := range sound {
			names[i] = name(d)
		}
		return Survives(names, spare)
	}
	return Losses{
		Disks:   by(func(d store.Disk) string { return string(d.ID) }),
		Hosts:   by(func(d store.Disk) string { return d.Host }),
		Domains: by(func(d store.Disk) string { return cmp.Or(d.Domain, d.Host) }),
	}
}

// Best returns the number of disk losses that a stripe survives when it is spread evenly over the given number of disks.
func Best(disks, shards, parity int) int {
	if disks == 0 {
		return 0
	}
	spread := make([]int, shards)
	for i := range spread {
		spread[i] = i % disks
	}
	return Survives(spread, parity)
}

func count[T comparable](values []T) map[T]int {
	counts := make(map[T]int, len(values))
	for _, v := range values {
		counts[v]++
	}
	return counts
}
