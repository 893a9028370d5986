package rados

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"nlda/internal/store"
)

var _ store.Grouped = (*survey)(nil)

// survey implements store.Survey and store.Grouped. Once made, it does not change.
type survey struct {
	*groupMap
	from topology
	// reserved has the groups that are to be handed to other OSDs.
	reserved map[int]reservation

	hasher *keyHasher
	list   []store.Disk
	byOSD  map[int32]store.Disk
	byDisk map[store.DiskID]int32
	// upInCeph has every OSD. Unlike the state of its disk, it is the same for all processes.
	upInCeph map[int32]bool

	// Each of these takes a pass over the groups, and many commands need none of them. So they are made on first use.
	digests     func() digests
	steering    func() *steering
	hashesByOSD func() map[int32][]uint32
	silent      func() []int
}

func diskID(osd int32) store.DiskID { return store.DiskID(fmt.Sprint("osd.", osd)) }

// newSurvey combines what is known of the cluster with the OSDs that have stopped answering this process.
func newSurvey(from topology, namespace string, silent map[int32]bool) *survey {
	osds, positions := from.osdMap.OSDs, from.positions
	s := &survey{
		groupMap: from.groupMap, from: from, reserved: from.pool.reservations(), hasher: newKeyHasher(namespace),
		byOSD: make(map[int32]store.Disk, len(osds)), byDisk: make(map[store.DiskID]int32, len(osds)), upInCeph: make(map[int32]bool, len(osds)),
	}
	s.digests, s.steering, s.hashesByOSD = sync.OnceValue(s.computeDigests), sync.OnceValue(s.newSteering), sync.OnceValue(s.groupHashes)
	s.silent = sync.OnceValue(s.findSilent)
	roles := s.roles()
	for _, o := range osds {
		at, role := positions[o.ID], roles[o.ID]
		d := store.Disk{ID: diskID(o.ID), Domain: at.domain, Weight: at.weight}
		d.Host = cmp.Or(at.host, string(d.ID))
		if !at.inRule {
			d.Weight = 0
		}
		switch {
		case o.lost():
			d.State, d.Reason, d.Weight = store.Lost, "Ceph has it as lost", 0
		case o.Up == 0:
			d.Reason = "Ceph has marked it down"
		case silent[o.ID]:
			d.Reason = "it has stopped answering"
		case role.awaited && !role.answers:
			d.Reason = "its placement groups do not answer"
		case role.takesWrites:
			d.State, d.Weight = store.Up, d.Weight*o.Weight
		default:
			d.State, d.Weight = store.Up, 0
		}
		s.byOSD[o.ID], s.byDisk[d.ID], s.upInCeph[o.ID] = d, o.ID, o.Up != 0
	}
	for _, osd := range slices.Sorted(maps.Keys(s.byOSD)) {
		if positions[osd].inRule || roles[osd].hasData {
			s.list = append(s.list, s.byOSD[osd])
		}
	}
	return s
}

// osdRole is what an OSD is to the placement groups.
type osdRole struct {
	hasData, takesWrites bool // it is the home of a group; and of one that takes writes
	awaited, answers     bool // it is the target of a group; and of one that answers
}

func (s *survey) roles() map[int32]*osdRole {
	roles := make(map[int32]*osdRole, len(s.from.osdMap.OSDs))
	for _, o := range s.from.osdMap.OSDs {
		roles[o.ID] = new(osdRole)
	}
	for n, g := range s.Groups {
		if home := roles[g.Home]; home != nil {
			home.hasData, home.takesWrites = true, home.takesWrites || s.takesWrites(n)
		}
		if target := roles[g.Target]; target != nil {
			target.awaited, target.answers = true, target.answers || g.Answered
		}
	}
	return roles
}

// takesWrites reports whether a group can take new shards, provided that its OSD is up.
func (s *survey) takesWrites(group int) bool {
	_, reserved := s.reserved[group]
	return s.Groups[group].steady() && !reserved
}

func (s *survey) IsLeaving(at store.Location) bool {
	k, _ := splitSlot(at)
	return s.leaving(s.groupOf(k))
}

func (s *survey) leaving(group int) bool {
	r, reserved := s.reserved[group]
	return reserved && r.osd != s.Groups[group].Home
}

// stillReserved reports whether a group has the reservation that it had in a layout.
func (s *survey) stillReserved(group int, seen store.Layout) bool {
	r, reserved := s.reserved[group]
	return reserved && diskID(r.osd) == seen.Groups[group].ReservedFor && r.tag == seen.Groups[group].Reservation
}

func (s *survey) GroupCount() int { return len(s.Groups) }

func (s *survey) OutOfReach() (groups int) {
	for _, g := range s.Groups {
		if !g.Answered && s.byOSD[g.Home].State == store.Up {
			groups++
		}
	}
	return groups
}

func (s *survey) Disks() []store.Disk { return s.list }

func (s *survey) groupOf(k key) int { return groupOf(s.hasher.hash(k), len(s.Groups)) }

func (s *survey) Holder(at store.Location) store.Disk {
	k, generation := splitSlot(at)
	n := s.groupOf(k)
	d := s.holderOf(n)
	if generation < s.Groups[n].Generation {
		d.State, d.Reason = store.Lost, "its placement group was made anew"
	}
	d.ID = cmp.Or(d.ID, at.Disk)
	return d
}

// holderOf returns the disk that has a group's data, if that is known.
func (s *survey) holderOf(group int) store.Disk {
	g := s.Groups[group]
	d, known := s.byOSD[g.Home]
	if !known || d.State == store.Up && !g.Answered {
		d.State, d.Reason = store.Down, "its placement group does not answer"
	}
	return d
}

// groupHashes returns, for each OSD, the values of a hash's low bits that lead to its groups.
func (s *survey) groupHashes() map[int32][]uint32 {
	hashes := map[int32][]uint32{}
	for hash := range uint32(1) << hashWidth(len(s.Groups)) {
		osd := s.Groups[groupOf(hash, len(s.Groups))].Home
		hashes[osd] = append(hashes[osd], hash)
	}
	return hashes
}
