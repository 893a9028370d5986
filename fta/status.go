package fta

import (
	"context"
	"math"
	"math/rand/v2"

	"nlda/internal/catalog"
	"nlda/internal/placement"
	"nlda/internal/store"
	"nlda/internal/stripeio"
	"nlda/stripe"
)

// Status is the state of a whole archive.
type Status struct {
	Archive  string          // its id
	Geometry stripe.Geometry // of new stripes
	Disks    []DiskStatus

	Files, Dirs  int64
	LogicalBytes int64 // the sizes of the files, holes included
	StoredBytes  int64 // the sizes of the shards

	Stripes int64
	// Unfinished counts the stripes, not among Stripes, that a put is writing or was writing when it died.
	Unfinished int64
	// Unreadable counts the stripes that have too few sound shards within reach.
	Unreadable int64
	// Defects counts the stripes by how many of their shards were found missing or corrupt.
	Defects map[int]int64

	// Margin is how many more shards the weakest stripe can lose; shards on disks that are down count as lost.
	// DiskLosses and HostLosses are how many more disks, or hosts, can be lost, whichever they are.
	// In an empty archive all three are those of a new, full stripe.
	Margin, DiskLosses, HostLosses int
}

// DiskStatus is the state of one disk.
type DiskStatus struct {
	ID, Host string
	Up       bool
	Reason   string // why it is not
}

// Status reads the catalog and asks which disks are up. It reads no shard, so it knows only of the damage that
// reads and Verify have met.
func (a *Archive) Status(ctx context.Context) (Status, error) {
	s := Status{
		Archive: a.stripes.Ring.Archive().String(), Geometry: a.config.Geometry(), Defects: map[int]int64{},
		Margin: math.MaxInt, DiskLosses: math.MaxInt, HostLosses: math.MaxInt,
	}
	list, err := a.stripes.Shards.Disks(ctx)
	if err != nil {
		return Status{}, err
	}
	for _, d := range list {
		s.Disks = append(s.Disks, DiskStatus{string(d.ID), d.Host, d.Up, d.Reason})
	}
	disks := stripeio.ByID(list)
	for record, err := range a.catalog.Stripes(ctx) {
		if err != nil {
			return Status{}, err
		}
		if record.State != catalog.Live {
			s.Unfinished++
			continue
		}
		s.Stripes++
		s.StoredBytes += int64(len(record.Shards) * record.Layout().ShardSize())
		s.Defects[record.Defects()]++
		sound := disks.Sound(record)
		if len(sound) < record.DataShards {
			s.Unreadable++
		}
		s.weigh(disks, sound, record.DataShards)
	}
	if s.Stripes == 0 {
		shards := s.Geometry.Full().Shards()
		s.weigh(disks, placement.Choose(rand.New(rand.NewPCG(0, 0)), list, nil, shards), s.Geometry.DataShards)
	}
	totals, err := a.catalog.Totals(ctx)
	if err != nil {
		return Status{}, err
	}
	s.Files, s.Dirs, s.LogicalBytes = totals.Files, totals.Dirs, totals.Bytes
	return s, nil
}

// weigh lowers the margins to those of a stripe that needs so many of the shards on sound.
func (s *Status) weigh(disks stripeio.Disks, sound []store.DiskID, needed int) {
	hosts := make([]string, len(sound))
	for i, id := range sound {
		hosts[i] = disks[id].Host
	}
	spare := len(sound) - needed
	s.Margin = min(s.Margin, spare)
	s.DiskLosses = min(s.DiskLosses, placement.Survives(sound, spare))
	s.HostLosses = min(s.HostLosses, placement.Survives(hosts, spare))
}
