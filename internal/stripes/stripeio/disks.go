package stripeio

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/store"
)

// marksAge is how long Disks caches the marks that an operator has given to disks.
const marksAge = time.Second

// Disks is the state of the disks at one moment: the store's survey, overridden by the operator's marks.
type Disks struct {
	survey store.Survey
	marks  map[store.DiskID]catalog.DiskMark
	all    []store.Disk
	// outages may have some that had ended by the time now, in Unix milliseconds.
	outages catalog.Outages
	now     int64
}

type markCache struct {
	mu      sync.Mutex
	marks   map[store.DiskID]catalog.DiskMark
	outages catalog.Outages
	read    time.Time
	// marked is the list of a survey, surveyed, with the marks applied.
	surveyed, marked []store.Disk
}

// Disks surveys the disks.
func (s *IO) Disks(ctx context.Context) (Disks, error) {
	survey, err := s.Shards.Survey(ctx)
	if err != nil {
		return Disks{}, err
	}
	s.marks.mu.Lock()
	defer s.marks.mu.Unlock()
	if time.Since(s.marks.read) > marksAge {
		marks, outages, err := s.Catalog.DiskMarks(ctx)
		if err != nil {
			return Disks{}, err
		}
		if !maps.Equal(marks, s.marks.marks) {
			s.marks.surveyed = nil
		}
		s.marks.marks, s.marks.outages, s.marks.read = marks, outages, time.Now()
	}
	d := Disks{survey, s.marks.marks, survey.Disks(), s.marks.outages, time.Now().UnixMilli()}
	if len(d.marks) == 0 || len(d.all) == 0 {
		return d, nil
	}
	// A survey's list never changes, so the same memory means the same disks.
	if c := &s.marks; len(c.surveyed) != len(d.all) || &c.surveyed[0] != &d.all[0] {
		c.surveyed, c.marked = d.all, make([]store.Disk, len(d.all))
		for i, disk := range d.all {
			c.marked[i] = d.marked(disk)
		}
	}
	d.all = s.marks.marked
	return d, nil
}

// Mark marks disks as lost, draining or neither. Other processes see the change within a second.
func (s *IO) Mark(ctx context.Context, disks []store.DiskID, mark catalog.DiskMark) error {
	defer s.forgetMarks()
	return s.Catalog.MarkDisks(ctx, disks, mark)
}

// SetOutages is Catalog.SetOutages. Other processes see the change within a second.
func (s *IO) SetOutages(ctx context.Context, until catalog.Outages) (was catalog.Outages, err error) {
	defer s.forgetMarks()
	return s.Catalog.SetOutages(ctx, until)
}

func (s *IO) forgetMarks() {
	s.marks.mu.Lock()
	defer s.marks.mu.Unlock()
	s.marks.read = time.Time{}
}

func (d Disks) marked(disk store.Disk) store.Disk {
	switch d.marks[disk.ID] {
	case catalog.Lost:
		disk.State, disk.Reason, disk.Weight = store.Lost, "its disk was declared lost", 0
	case catalog.Draining:
		disk.Weight = 0
	case catalog.Unmarked:
	}
	return disk
}

// All returns every disk. The caller must not change the result.
func (d Disks) All() []store.Disk { return d.all }

// Draining reports whether a disk's shards are to be moved off it.
func (d Disks) Draining(id store.DiskID) bool { return d.marks[id] == catalog.Draining }

// InOutage reports whether a disk is planned to be down now.
func (d Disks) InOutage(id store.DiskID) bool { return d.outages[id] > d.now }

// OutageEnd returns when a disk's planned outage ends, or the zero time if it is in none.
func (d Disks) OutageEnd(id store.DiskID) (end time.Time) {
	if d.InOutage(id) {
		end = time.UnixMilli(d.outages[id])
	}
	return end
}

// Groups returns the state of the placement groups. A store without any has none that is silent, out of reach or leaving.
func (d Disks) Groups() store.Grouped {
	if groups, is := d.survey.(store.Grouped); is {
		return groups
	}
	return noGroups{}
}

type noGroups struct{}

func (noGroups) GroupCount() int               { return 0 }
func (noGroups) Silent() []store.SilentGroup   { return nil }
func (noGroups) OutOfReach() int               { return 0 }
func (noGroups) IsLeaving(store.Location) bool { return false }

// Marks returns the disks that an operator has marked. The caller must not change the result.
func (d Disks) Marks() map[store.DiskID]catalog.DiskMark { return d.marks }

// Lost returns the disks that are lost, in order. It includes those that are marked so, but that the store no longer lists.
func (d Disks) Lost() (lost []store.DiskID) {
	for _, disk := range d.all {
		if disk.State == store.Lost {
			lost = append(lost, disk.ID)
		}
	}
	for id, mark := range d.marks {
		if mark == catalog.Lost {
			lost = append(lost, id)
		}
	}
	slices.Sort(lost)
	return slices.Compact(lost)
}

// Digests returns digests of what Holder depends on besides the list of disks. homes changes when a shard may be on another disk, and all
// also when it may be in another state. Both are zero for a store that never moves a shard.
func (d Disks) Digests() (homes, all [32]byte) {
	if moving, is := d.survey.(interface{ Digests() (homes, all [32]byte) }); is {
		return moving.Digests()
	}
	return homes, all
}

// AnyMarkedLost reports whether a disk that is still in the archive is marked as lost. Such a mark can be taken back.
func (d Disks) AnyMarkedLost() bool {
	for id, mark := range d.marks {
		if mark == catalog.Lost && slices.ContainsFunc(d.all, func(disk store.Disk) bool { return disk.ID == id }) {
			return true
		}
	}
	return false
}

// Holder returns the disk that has a shard now.
func (d Disks) Holder(shard catalog.Shard) store.Disk { return d.marked(d.surveyed(shard)) }

func (d Disks) surveyed(shard catalog.Shard) store.Disk {
	if shard.Disk == "" {
		return store.Disk{ID: "none", State: store.Lost, Reason: "the shard was left out"}
	}
	return d.survey.Holder(store.Location{Disk: shard.Disk, Slot: shard.Slot})
}

// WorthReading reports whether enough of a stripe's shards are reachable that it might be read whole. Defective shards count,
// since some of their blocks may be sound. So do shards on a disk that is marked as lost but still answers.
func (d Disks) WorthReading(record *catalog.Stripe) bool {
	within := 0
	for _, shard := range record.Shards {
		if d.surveyed(shard).State == store.Up {
			within++
		}
	}
	return within >= record.DataShards
}

// Condition is what is known of a shard without reading it.
type Condition uint8

// The conditions of a shard.
const (
	Sound       Condition = iota
	Unreachable           // on a disk that is down, with no known defect
	Defective             // found missing or corrupt, or on a disk that is lost
)

// Condition returns a shard's condition.
func (d Disks) Condition(shard catalog.Shard) Condition { return ConditionOn(shard, d.Holder(shard)) }

// ConditionOn is Condition for a shard whose holder is known.
func ConditionOn(shard catalog.Shard, holder store.Disk) Condition {
	switch {
	case shard.Defective || holder.State == store.Lost:
		return Defective
	case holder.State == store.Down:
		return Unreachable
	}
	return Sound
}

// Health is what is known of a stripe without reading it.
type Health struct {
	Defects int
	// Sound has the holder of each shard that is neither defective nor out of reach.
	Sound []store.Disk
	// Margin is how many more shards the stripe can lose. Below zero it cannot be read whole.
	Margin int
}

// Health returns a stripe's health.
func (d Disks) Health(record *catalog.Stripe) Health {
	h := Health{Sound: make([]store.Disk, 0, len(record.Shards))}
	for _, shard := range record.Shards {
		switch holder := d.Holder(shard); ConditionOn(shard, holder) {
		case Sound:
			h.Sound = append(h.Sound, holder)
		case Defective:
			h.Defects++
		case Unreachable:
		}
	}
	h.Margin = len(h.Sound) - record.DataShards
	return h
}

// failureAge is how long a disk's last failure is remembered.
const failureAge = time.Minute

// diskFailures remembers the recent failures of disks.
type diskFailures struct {
	mu     sync.Mutex
	byDisk map[store.DiskID]diskFailure
}

type diskFailure struct {
	cause error
	when  time.Time
}

// set records a disk's failure. With a nil cause it clears the failure.
func (m *diskFailures) set(disk store.DiskID, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byDisk == nil {
		m.byDisk = map[store.DiskID]diskFailure{}
	}
	if cause == nil {
		delete(m.byDisk, disk)
	} else {
		m.byDisk[disk] = diskFailure{cause, time.Now()}
	}
}

func (m *diskFailures) get(disk store.DiskID) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := m.byDisk[disk]; f.cause != nil && time.Since(f.when) < failureAge {
		return f.cause
	}
	return nil
}
