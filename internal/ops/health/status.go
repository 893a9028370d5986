// Package health reports and restores the protection of stripes: status, repair, scrub, and losing or draining disks.
package health

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/tree"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/placement"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Archive is what this package needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Stripes() *stripeio.IO
	Pool() *stripeio.Pool
	Config() *config.Config
	Geometry() stripe.Geometry
	ArchiveID() string
	Tree() tree.View
	Metrics() *metrics.Recorder
	LeaseTerm() time.Duration
	CheckKeyring(context.Context) error
	CheckCurrent(context.Context, revision.Reach) error
	Acknowledge(ctx context.Context, reach revision.Reach, outcome error) error
	Change(ctx context.Context, skipAck bool, do func() error) error
}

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
	// Due counts the stripes that Archive.Repair would work on. Threshold is the repair threshold of new stripes.
	Due       int64
	Threshold int
	// Scrubbed is when the last complete pass of Archive.Scrub began, deep or not. It is zero if there has been none.
	Scrubbed time.Time

	// Margin is how many more shards the weakest stripe can lose; shards on disks that are down count as lost.
	// The others are how many more disks, hosts or failure domains can be lost, whichever they are, with the shards
	// where they lie now. In an empty archive all are those of a new, full stripe.
	Margin, DiskLosses, HostLosses, DomainLosses int
	// FailureDomain is what stripes are spread over: "host", or a larger unit such as "rack".
	FailureDomain string

	// Damaged says that some rows of the catalog could not be read, so the figures may be too low. Archive.Check names those rows.
	Damaged bool
	// Outdated, unless it is empty, says why the catalog lacks changes that were acknowledged, and what to do.
	Outdated string
}

// ReadStatus reads the catalog and asks which disks are up. It reads no shard, so it knows only of the damage that reads, verifies
// and scrubs have found.
func ReadStatus(ctx context.Context, a Archive) (Status, error) {
	s := Status{
		Archive: a.ArchiveID(), Geometry: a.Geometry(), Defects: map[int]int64{},
		Margin: math.MaxInt, DiskLosses: math.MaxInt, HostLosses: math.MaxInt, DomainLosses: math.MaxInt, FailureDomain: "host",
	}
	if a.Config().Ceph != nil {
		s.FailureDomain = a.Config().Ceph.FailureDomain
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return Status{}, err
	}
	counts, policy := newShardCounts(disks), policyOf(a)
	judge := policy.Judge(disks)
	s.Threshold = policy.ThresholdFor(s.Geometry.ParityShards)
	for record, err := range a.Catalog().Stripes(ctx) {
		if catalog.IsBadStripe(err) {
			s.Damaged = true
			continue
		} else if err != nil {
			return Status{}, err
		}
		if record.State == catalog.Writing {
			s.Unfinished++
		}
		if !record.Holds() {
			continue
		}
		s.Stripes++
		s.StoredBytes += int64(len(record.Shards) * record.Layout().ShardSize())
		counts.add(record)
		if judge.Of(record).Reason != "" {
			s.Due++
		}
		health := disks.Health(record)
		s.Defects[health.Defects]++
		if health.Margin < 0 {
			s.Unreadable++
		}
		s.lowerMargins(health.Sound, record.DataShards)
	}
	if s.Stripes == 0 {
		chosen := placement.Choose(rand.New(rand.NewPCG(0, 0)), disks.All(), nil, s.Geometry.Full().Shards())
		s.lowerMargins(placement.Resolve(disks.All(), chosen), s.Geometry.DataShards)
	}
	s.Disks = counts.list
	for _, deep := range []bool{false, true} {
		state, err := a.Catalog().ScrubState(ctx, deep)
		if err != nil {
			return Status{}, err
		}
		if began := time.Unix(state.Finished, 0); state.Finished != 0 && began.After(s.Scrubbed) {
			s.Scrubbed = began
		}
	}
	totals, err := a.Catalog().Totals(ctx, catalog.RootID)
	if err == nil {
		err = a.Catalog().CheckSettled(ctx)
	}
	if errors.Is(err, fault.Lost) {
		s.Damaged = true
	} else if err != nil {
		return Status{}, err
	}
	if err := a.CheckCurrent(ctx, revision.Few); errors.Is(err, revision.ErrOutdated) {
		s.Outdated = err.Error()
	} else if err != nil {
		return Status{}, err
	}
	s.Files, s.Dirs, s.LogicalBytes = totals.Files, totals.Dirs, totals.Bytes
	return s, nil
}

// lowerMargins lowers the margins to those of one stripe. sound has the disk of each of its sound shards, and needed is how many
// shards it takes to read the stripe.
func (s *Status) lowerMargins(sound []store.Disk, needed int) {
	spare := len(sound) - needed
	losses := placement.LossesOf(sound, spare)
	s.Margin, s.DiskLosses = min(s.Margin, spare), min(s.DiskLosses, losses.Disks)
	s.HostLosses, s.DomainLosses = min(s.HostLosses, losses.Hosts), min(s.DomainLosses, losses.Domains)
}

// Brief is the part of an archive's state that can be had without reading the stripe records.
type Brief struct {
	Threshold int
	// Disks have no counts of shards or bytes.
	Disks []DiskStatus
	Space Space
}

// ReadBrief asks the store for its disks and its room.
func ReadBrief(ctx context.Context, a Archive) (Brief, error) {
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return Brief{}, err
	}
	space, _ := spaceOf(ctx, a, disks.All()) // a cluster that does not tell must not hide the rest; the doctor says why
	return Brief{Threshold: policyOf(a).ThresholdFor(a.Config().ParityShards), Disks: newShardCounts(disks).list, Space: space}, nil
}
