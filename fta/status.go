package fta

import (
	"context"
	"math"
	"math/rand/v2"

	"nlda/internal/catalog"
	"nlda/internal/placement"
	"nlda/internal/store"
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
	// Defects counts the stripes by how many of their shards were found missing or corrupt, or are on lost disks.
	Defects map[int]int64

	// Margin is how many more shards the weakest stripe can lose; shards on disks that are down count as lost.
	// The others are how many more disks, hosts or failure domains can be lost, whichever they are, with the shards
	// where they lie now. In an empty archive all are those of a new, full stripe.
	Margin, DiskLosses, HostLosses, DomainLosses int
	// FailureDomain is what stripes are spread over: "host", or a larger unit such as "rack".
	FailureDomain string
}

// DiskState says whether a disk's shards can be read. Later releases may add states.
type DiskState string

// The states of a disk.
const (
	DiskUp   DiskState = "up"
	DiskDown DiskState = "down" // out of reach, and may come back
	DiskLost DiskState = "lost" // declared gone for good
)

// DiskStatus is the state of one disk.
type DiskStatus struct {
	ID, Host string
	Domain   string  // if the failure domain is not the host
	Weight   float64 // its share of new shards
	State    DiskState
	Reason   string // why it is not up
}

// Status reads the catalog and asks which disks are up. It reads no shard, so it knows only of the damage that
// reads and Verify have met.
func (a *Archive) Status(ctx context.Context) (Status, error) {
	s := Status{
		Archive: a.stripes.Ring.Archive().String(), Geometry: a.config.Geometry(), Defects: map[int]int64{},
		Margin: math.MaxInt, DiskLosses: math.MaxInt, HostLosses: math.MaxInt, DomainLosses: math.MaxInt, FailureDomain: "host",
	}
	if a.config.Ceph != nil {
		s.FailureDomain = a.config.Ceph.FailureDomain
	}
	disks, err := a.stripes.Disks(ctx)
	if err != nil {
		return Status{}, err
	}
	byID := map[store.DiskID]store.Disk{}
	for _, d := range disks.All() {
		s.Disks, byID[d.ID] = append(s.Disks, DiskStatus{string(d.ID), d.Host, d.Domain, d.Weight, DiskState(d.State.String()), d.Reason}), d
	}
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
		health := disks.Health(record)
		s.Defects[health.Defects]++
		if health.Margin < 0 {
			s.Unreadable++
		}
		s.weigh(health.Sound, record.DataShards)
	}
	if s.Stripes == 0 {
		var sound []store.Disk
		for _, id := range placement.Choose(rand.New(rand.NewPCG(0, 0)), disks.All(), nil, s.Geometry.Full().Shards()) {
			sound = append(sound, byID[id])
		}
		s.weigh(sound, s.Geometry.DataShards)
	}
	totals, err := a.catalog.Totals(ctx)
	if err != nil {
		return Status{}, err
	}
	s.Files, s.Dirs, s.LogicalBytes = totals.Files, totals.Dirs, totals.Bytes
	return s, nil
}

// weigh lowers the margins to those of a stripe that needs so many of the shards on sound.
func (s *Status) weigh(sound []store.Disk, needed int) {
	spare := len(sound) - needed
	losses := placement.LossesOf(sound, spare)
	s.Margin, s.DiskLosses = min(s.Margin, spare), min(s.DiskLosses, losses.Disks)
	s.HostLosses, s.DomainLosses = min(s.HostLosses, losses.Hosts), min(s.DomainLosses, losses.Domains)
}
