package expand

import (
	"cmp"
	"slices"

	"nlda/internal/ops/health"
	"nlda/internal/store"
)

// disk is one disk as a plan has it.
type disk struct {
	id     store.DiskID
	weight float64 // 0 if it is to hold nothing
	up     bool
	bytes  float64
	// count is the number of its groups, and share the number that its weight entitles it to.
	count, share int
	// mapped says that CRUSH gives it a group. spare are the groups that could be taken from it.
	mapped bool
	spare  []int
}

// lacks returns how many more groups a disk should get. One that CRUSH gives groups to gets none, nor one that has nearly its share.
func (d *disk) lacks() int {
	if d.mapped || 10*d.count > 9*d.share {
		return 0
	}
	return d.share - d.count
}

// canGive reports whether a disk can spare a group. One that was given its groups keeps its whole share, or it would lack some again.
func (d *disk) canGive() bool {
	keeps := d.share
	if d.mapped {
		keeps = (d.share + 1) / 2
	}
	return d.up && len(d.spare) > 0 && d.count > keeps
}

// fuller compares how much two disks have for their weights: in bytes, and then in groups. One without weight is the fullest.
func fuller(a, b *disk) int {
	if a.weight == 0 || b.weight == 0 {
		return cmp.Compare(b.weight, a.weight)
	}
	return cmp.Or(cmp.Compare(a.bytes*b.weight, b.bytes*a.weight), cmp.Compare(float64(a.count)*b.weight, float64(b.count)*a.weight))
}

// plan is the disks, and what they have and should have.
type plan struct {
	disks []*disk
	// receivers are the disks that lack groups, with the emptiest first.
	receivers []*disk
	// least is the fewest bytes that must move to give the receivers their share of what is stored.
	least int64
}

func newPlan(layout store.Layout, statuses []health.DiskStatus) *plan {
	p, byID := new(plan), map[store.DiskID]*disk{}
	var weights, stored float64
	for _, s := range statuses {
		d := &disk{id: store.DiskID(s.ID), up: s.State == health.DiskUp, bytes: float64(s.Bytes)}
		if !s.Draining && s.State != health.DiskLost {
			d.weight = layout.Weights[d.id]
		}
		p.disks, byID[d.id], weights, stored = append(p.disks, d), d, weights+d.weight, stored+d.bytes
	}
	for n, g := range layout.Groups {
		if d := byID[g.Disk]; d != nil {
			d.count, d.mapped = d.count+1, d.mapped || !g.Pinned
			if g.Steady {
				d.spare = append(d.spare, n)
			}
		}
	}
	for _, d := range p.disks {
		if d.weight > 0 {
			d.share = max(1, int(float64(len(layout.Groups))*d.weight/weights))
		}
		if d.lacks() > 0 {
			p.receivers, p.least = append(p.receivers, d), p.least+int64(max(0, stored*d.weight/weights-d.bytes))
		}
	}
	slices.SortStableFunc(p.receivers, func(a, b *disk) int { return cmp.Compare(a.count*b.share, b.count*a.share) })
	return p
}

// nextRound chooses the groups to hand over next, and takes them from the fullest disks. It leaves out the groups in
// failures.
//
// The shards of those groups can only go to groups that the receivers already have. So a receiver at most doubles its groups in a
// round. Its first group is emptied onto the old disks, which is the only copying that does not fill a new disk.
func (p *plan) nextRound(failures map[int]error) map[store.DiskID][]int {
	for _, d := range p.disks {
		d.spare = slices.DeleteFunc(d.spare, func(n int) bool { return failures[n] != nil })
	}
	round := map[store.DiskID][]int{}
	for _, to := range p.receivers {
		if !to.up || len(round) == store.MaxReceivers {
			continue
		}
		for range min(to.lacks(), max(1, to.count), store.MaxReserved) {
			from := p.fullestGiver()
			if from == nil {
				return round
			}
			round[to.id], from.spare = append(round[to.id], from.spare[0]), from.spare[1:]
			from.bytes, from.count = from.bytes-from.bytes/float64(from.count), from.count-1
		}
	}
	return round
}

func (p *plan) fullestGiver() (fullest *disk) {
	for _, d := range p.disks {
		if d.canGive() && (fullest == nil || fuller(d, fullest) > 0) {
			fullest = d
		}
	}
	return fullest
}

func (p *plan) canReceive(id store.DiskID) bool {
	return slices.ContainsFunc(p.disks, func(d *disk) bool { return d.id == id && d.up && d.weight > 0 })
}

// reservedIn returns the groups of the round that is under way, if any.
func reservedIn(layout store.Layout) (groups []int) {
	for n, g := range layout.Groups {
		if g.ReservedFor != "" {
			groups = append(groups, n)
		}
	}
	return groups
}
