// Package health reports and restores the protection of stripes: status, repair, scrub, outages, and losing or draining disks.
package health

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/core/report"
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
	Census() *census.Census
	Stripes() *stripeio.IO
	Cluster() store.Cluster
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
	// Silent are the placement groups that do not answer although Ceph has their OSDs as up. Archive.Repeer frees them.
	Silent []store.SilentGroup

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
	// Margins counts the stripes by how many more shards they can lose, with those on disks that are down counted as lost.
	Margins map[int]int64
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

	// Lagging says that the disks have changed since the stripes were last looked at. Unreadable, Defects, Due, the margins and what
	// each disk holds may then be out of date. That happens only on a large archive, and Archive.FreshStatus waits for the look.
	Lagging bool
	// Format is the number of the archive's format. Unindexed says that it is 2, but that its index is not ready, so that commands
	// take as long as in format 1. Archive.Upgrade makes the index.
	Format    int
	Unindexed bool
}

// ReadStatus reads the catalog and asks which disks are up. It reads no shard, so it knows only of the damage that reads, verifies
// and scrubs have found.
func ReadStatus(ctx context.Context, a Archive) (Status, error) {
	return readStatus(ctx, a, freshIfSmall)
}

// ReadFreshStatus is like ReadStatus, but if the disks have changed, it helps to look at every stripe's record, and waits for that.
func ReadFreshStatus(ctx context.Context, a Archive) (Status, error) {
	s, err := readStatus(ctx, a, fresh)
	return s, report.ExplainStop(ctx, err)
}

func readStatus(ctx context.Context, a Archive, want freshness) (Status, error) {
	s := Status{Archive: a.ArchiveID(), Geometry: a.Geometry(), FailureDomain: "host"}
	if a.Config().Ceph != nil {
		s.FailureDomain = a.Config().Ceph.FailureDomain
	}
	if err := a.CheckCurrent(ctx, revision.Few); errors.Is(err, revision.ErrOutdated) {
		s.Outdated = err.Error()
	} else if err != nil {
		return Status{}, err
	}
	if err := checkFewGroups(ctx, a); err != nil {
		return Status{}, err
	}
	state, err := a.Catalog().Index().State(ctx)
	if err != nil {
		return Status{}, err
	}
	s.Format, s.Unindexed = a.Catalog().Format(), a.Catalog().Indexed() && !state.Ready
	counts, lagging, err := countStripes(ctx, a, want)
	if err != nil {
		return Status{}, err
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return Status{}, err
	}
	s.Threshold, s.Lagging = policyOf(a).ThresholdFor(s.Geometry.ParityShards), lagging
	s.setCounts(counts, disks)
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
	s.Files, s.Dirs, s.LogicalBytes = totals.Files, totals.Dirs, totals.Bytes
	return s, nil
}

func (s *Status) setCounts(c census.Counts, disks stripeio.Disks) {
	s.Stripes, s.StoredBytes, s.Unfinished, s.Damaged = c.Stripes, c.Bytes, c.Unfinished, c.Damaged > 0
	s.Due, s.Unreadable, s.Disks, s.Silent = max(c.Due, 0), c.Margins.Below(0), diskStatuses(disks, c.Disks), disks.Groups().Silent()
	s.Defects, s.Margins = positive(c.Defects), positive(c.Margins)
	s.Margin, s.DiskLosses = c.Margins.Least(math.MaxInt), c.DiskLosses.Least(math.MaxInt)
	s.HostLosses, s.DomainLosses = c.HostLosses.Least(math.MaxInt), c.DomainLosses.Least(math.MaxInt)
	if s.Stripes == 0 {
		chosen := placement.Choose(rand.New(rand.NewPCG(0, 0)), disks.All(), nil, s.Geometry.Full().Shards())
		s.Margin = len(chosen) - s.Geometry.DataShards
		losses := placement.LossesOf(placement.Resolve(disks.All(), chosen), s.Margin)
		s.DiskLosses, s.HostLosses, s.DomainLosses = losses.Disks, losses.Hosts, losses.Domains
	}
}

// positive leaves out the counts below zero. While the census lags, a stripe may be taken off with another grade than it was
// counted with.
func positive(h census.Histogram) map[int]int64 {
	counts := map[int]int64{}
	for value, n := range h {
		if n > 0 {
			counts[value] = n
		}
	}
	return counts
}

// Brief is the part of an archive's state that can be had without reading the stripe records.
type Brief struct {
	Threshold int
	// Disks have no counts of shards or bytes.
	Disks  []DiskStatus
	Silent []store.SilentGroup
	Space  Space
}

// ReadBrief asks the store for its disks and its room.
func ReadBrief(ctx context.Context, a Archive) (Brief, error) {
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return Brief{}, err
	}
	space, _ := spaceOf(ctx, a, disks.All()) // a cluster that does not tell must not hide the rest; the doctor says why
	return Brief{
		Threshold: policyOf(a).ThresholdFor(a.Config().ParityShards), Disks: diskStatuses(disks, nil), Silent: disks.Groups().Silent(), Space: space,
	}, nil
}
