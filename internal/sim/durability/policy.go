package durability

import (
	"cmp"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/sim"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/lazyrepair"
)

// Policy is a way to repair.
type Policy string

// The policies.
const (
	Eager Policy = "eager" // fta admin repair --all
	Lazy  Policy = "lazy"
	None  Policy = "none" // no repair, and no healing during reads
)

// survey shows simulated disks to a judge. A shard's slot is the index of its disk.
type survey []store.Disk

func (s survey) All() []store.Disk                     { return s }
func (s survey) Holder(shard catalog.Shard) store.Disk { return s[shard.Slot] }
func (survey) Draining(store.DiskID) bool              { return false }

func (s Site) productPolicy(policy Policy) lazyrepair.Policy {
	return lazyrepair.Policy{Threshold: s.Threshold, All: policy == Eager}
}

func (s Site) newRecord() *catalog.Stripe {
	return &catalog.Stripe{DataShards: s.DataShards, Shards: make([]catalog.Shard, s.shards())}
}

// triggers are the numbers of bad shards at which a stripe becomes due under a policy. They can be below the threshold,
// since the judge also looks at the hosts, and they can depend on which shards are bad.
type triggers struct {
	earliest, latest int // defects
	withDown         int // the earliest, counting shards that are down
}

// triggers finds a policy's triggers by damaging the shards of a stripe one by one, until the judge calls the stripe due.
func (s Site) triggers(policy Policy) triggers {
	if policy == None {
		return triggers{s.ParityShards + 1, s.ParityShards + 1, s.ParityShards + 1}
	}
	disks := sim.Cluster(s.Disks, s.Hosts)
	placed := placement.NewChooser(disks).Choose(sim.Rand(0, forProbe, 0), nil, s.shards())
	judge := s.productPolicy(policy).Judge(partlyDown{disks})

	// The stripe becomes due soonest if the host with the most of its shards loses none, and latest if all hosts lose
	// shards evenly.
	onHost, rank := make([]int, s.Hosts), make(map[int]int, len(placed))
	for _, disk := range placed {
		onHost[disk%s.Hosts]++
		rank[disk] = onHost[disk%s.Hosts]
	}
	probe := func(order func(a, b int) int, spoil func(*catalog.Shard)) int {
		record := s.newRecord()
		for i, disk := range slices.SortedStableFunc(slices.Values(placed), order) {
			record.Shards[i].Slot = uint64(disk)
		}
		for i := range s.ParityShards {
			spoil(&record.Shards[i])
			if judge.Of(record).Reason != "" {
				return i + 1
			}
		}
		return s.ParityShards + 1
	}
	emptiestFirst := func(a, b int) int { return cmp.Or(onHost[a%s.Hosts]-onHost[b%s.Hosts], a%s.Hosts-b%s.Hosts) }
	evenly := func(a, b int) int { return rank[b] - rank[a] }
	lose := func(shard *catalog.Shard) { shard.Defective = true }
	return triggers{probe(emptiestFirst, lose), probe(evenly, lose), probe(emptiestFirst, hide)}
}

// partlyDown is a survey in which single shards can be unreachable. hide marks them.
type partlyDown struct{ survey }

func hide(shard *catalog.Shard) { shard.Copy = 1 }

func (s partlyDown) Holder(shard catalog.Shard) store.Disk {
	disk := s.survey.Holder(shard)
	if shard.Copy != 0 {
		disk.State = store.Down
	}
	return disk
}
