package placement

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"nlda/internal/store"
)

// Rule is the most shards of one stripe that Choose would put on a disk, on a host and in a domain.
type Rule struct{ Disk, Host, Domain int }

// RuleFor returns the rule for stripes with the given number of shards. A disk that is only down does not change the rule.
func RuleFor(disks []store.Disk, shards int) (r Rule) {
	disks = slices.Clone(disks)
	for i := range disks {
		if disks[i].State == store.Down {
			disks[i].State = store.Up
		}
	}
	var t tally
	for _, d := range Resolve(disks, Choose(rand.New(rand.NewPCG(0, 0)), disks, nil, shards)) {
		now := t.add(d, 1)
		r = Rule{max(r.Disk, now.Disk), max(r.Host, now.Host), max(r.Domain, now.Domain)}
	}
	return r
}

// Excess returns the indexes of the shards that must move for the rest to keep the rule. holders has the disk of each shard.
func (r Rule) Excess(holders []store.Disk) (excess []int) {
	t := tally{disks: make(map[store.DiskID]int, len(holders))}
	for i, d := range holders {
		now := t.add(d, 1)
		if now.Disk > r.Disk || now.Host > r.Host || now.Domain > r.Domain {
			t.add(d, -1)
			excess = append(excess, i)
		}
	}
	return excess
}

// Allows reports whether a stripe is at least as safe, and keeps the rule at least as well, if one shard moves from a disk to
// another. others has the disks of its other sound shards, and data is the number of shards that it needs.
func (r Rule) Allows(others []store.Disk, from, to store.Disk, data int) bool {
	before, after := slices.Concat(others, []store.Disk{from}), slices.Concat(others, []store.Disk{to})
	onDisk := count(IDs(others))
	was, is := LossesOf(before, len(before)-data), LossesOf(after, len(after)-data)
	return onDisk[to.ID] <= onDisk[from.ID] && is.Hosts >= was.Hosts && is.Domains >= was.Domains && len(r.Excess(after)) <= len(r.Excess(before))
}

type tally struct {
	disks          map[store.DiskID]int
	hosts, domains map[string]int
}

func (t *tally) add(d store.Disk, n int) Rule {
	if t.disks == nil {
		t.disks = map[store.DiskID]int{}
	}
	if t.hosts == nil {
		t.hosts, t.domains = map[string]int{}, map[string]int{}
	}
	domain := cmp.Or(d.Domain, d.Host)
	t.disks[d.ID] += n
	t.hosts[d.Host] += n
	t.domains[domain] += n
	return Rule{t.disks[d.ID], t.hosts[d.Host], t.domains[domain]}
}

// Resolve returns the disks of some ids, in their order.
func Resolve(disks []store.Disk, ids []store.DiskID) []store.Disk {
	index := make(map[store.DiskID]int, len(disks))
	for i, d := range disks {
		index[d.ID] = i
	}
	found := make([]store.Disk, len(ids))
	for i, id := range ids {
		found[i] = disks[index[id]]
	}
	return found
}

// IDs is the inverse of Resolve.
func IDs(disks []store.Disk) []store.DiskID {
	ids := make([]store.DiskID, len(disks))
	for i, d := range disks {
		ids[i] = d.ID
	}
	return ids
}
