package rados

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"

	"nlda/internal/store"
)

// survey implements store.Survey. Once made, it does not change.
type survey struct {
	*groupMap
	namespace string
	list      []store.Disk
	byOSD     map[int32]store.Disk
	// writable has the OSDs that can be written to, by the id of their disk.
	writable map[store.DiskID]int32
	// upInCeph has every OSD. Unlike the state of its disk, it is the same for all processes.
	upInCeph map[int32]bool
	digests  func() digests
}

func diskID(osd int32) store.DiskID { return store.DiskID(fmt.Sprint("osd.", osd)) }

// newSurvey combines a group map, the cluster's maps, and the OSDs that have stopped answering this process.
func newSurvey(c *groupMap, namespace string, osds []osdInfo, positions map[int32]position, silent map[int32]bool) *survey {
	s := &survey{groupMap: c, namespace: namespace, byOSD: map[int32]store.Disk{}, writable: map[store.DiskID]int32{}}
	s.upInCeph, s.digests = map[int32]bool{}, sync.OnceValue(s.computeDigests)
	hasData, awaited, answers := map[int32]bool{}, map[int32]bool{}, map[int32]bool{}
	for n, g := range c.Groups {
		hasData[g.Home], awaited[g.Target] = true, true
		answers[g.Target] = answers[g.Target] || g.Answered
		if s.takesWrites(n) {
			s.writable[diskID(g.Home)] = g.Home
		}
	}
	for _, o := range osds {
		at := positions[o.ID]
		d := store.Disk{ID: diskID(o.ID), Domain: at.domain, Weight: at.weight}
		d.Host = cmp.Or(at.host, string(d.ID))
		if !at.inRule {
			d.Weight = 0
		}
		_, takes := s.writable[d.ID]
		switch {
		case o.lost():
			d.State, d.Reason, d.Weight = store.Lost, "Ceph has it as lost", 0
		case o.Up == 0:
			d.Reason = "Ceph has marked it down"
		case silent[o.ID]:
			d.Reason = "it has stopped answering"
		case awaited[o.ID] && !answers[o.ID]:
			d.Reason = "its placement groups do not answer"
		case takes:
			d.State, d.Weight = store.Up, d.Weight*o.Weight
		default:
			d.State, d.Weight = store.Up, 0
		}
		s.byOSD[o.ID], s.upInCeph[o.ID] = d, o.Up != 0
	}
	for _, osd := range slices.Sorted(maps.Keys(s.byOSD)) {
		if positions[osd].inRule || hasData[osd] {
			s.list = append(s.list, s.byOSD[osd])
		}
	}
	return s
}

// takesWrites reports whether a group can take new shards, provided that its OSD is up.
func (s *survey) takesWrites(group int) bool {
	return s.Groups[group].settled() && !s.Groups[group].Moving
}

func (s *survey) Disks() []store.Disk { return s.list }

func (s *survey) groupOf(k key) int { return groupOf(k.hash(s.namespace), len(s.Groups)) }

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

// steer returns a location on a disk, with the first key at or after from whose placement group is on that disk. All of the
// disk's groups are equally likely.
func (s *survey) steer(disk store.DiskID, from key) (store.Location, error) {
	osd, ok := s.writable[disk]
	if !ok {
		return store.Location{}, fmt.Errorf("%w: it has no placement group that takes writes", store.ErrDiskDown)
	}
	for k := from; ; k++ {
		if n := s.groupOf(k); s.Groups[n].Home == osd && s.takesWrites(n) {
			return store.Location{Disk: disk, Slot: slotOf(k, s.Groups[n].Generation)}, nil
		}
	}
}

func (s *survey) osdOf(disk store.DiskID) (int32, bool) {
	for osd, d := range s.byOSD {
		if d.ID == disk {
			return osd, true
		}
	}
	return noOSD, false
}
