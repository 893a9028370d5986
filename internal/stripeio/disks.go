package stripeio

import (
	"context"
	"sync"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/store"
)

// Disks is the state of the disks at one moment.
type Disks struct{ survey store.Survey }

// Disks surveys the disks.
func (s *IO) Disks(ctx context.Context) (Disks, error) {
	survey, err := s.Shards.Survey(ctx)
	return Disks{survey}, err
}

// All returns every disk. The caller must not change the result.
func (d Disks) All() []store.Disk { return d.survey.Disks() }

// Holder returns the disk that has a shard now.
func (d Disks) Holder(shard catalog.Shard) store.Disk {
	if shard.Disk == "" {
		return store.Disk{ID: "none", State: store.Lost, Reason: "the shard was left out"}
	}
	return d.survey.Holder(store.Location{Disk: shard.Disk, Slot: shard.Slot})
}

// Condition is what is known of a shard without reading it.
type Condition uint8

// The conditions of a shard.
const (
	Sound       Condition = iota
	Unreachable           // and otherwise sound
	Defective             // found missing or corrupt, or on a disk that is lost
)

// Condition returns a shard's condition.
func (d Disks) Condition(shard catalog.Shard) Condition { return conditionOf(shard, d.Holder(shard)) }

func conditionOf(shard catalog.Shard, holder store.Disk) Condition {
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
		switch holder := d.Holder(shard); conditionOf(shard, holder) {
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

// memoryAge is how long a disk is held to its last failing.
const memoryAge = time.Minute

// memory holds what some disks have done wrong of late.
type memory struct {
	mu     sync.Mutex
	byDisk map[store.DiskID]failing
}

type failing struct {
	cause error
	when  time.Time
}

// set notes a failing or, with nil, forgets one.
func (m *memory) set(disk store.DiskID, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byDisk == nil {
		m.byDisk = map[store.DiskID]failing{}
	}
	m.byDisk[disk] = failing{cause, time.Now()}
}

func (m *memory) get(disk store.DiskID) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := m.byDisk[disk]; f.cause != nil && time.Since(f.when) < memoryAge {
		return f.cause
	}
	return nil
}
