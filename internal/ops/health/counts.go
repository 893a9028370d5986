package health

import (
	"context"
	"maps"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/catalog/index"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
)

// freshness says how long a caller will wait for the counts that depend on the disks.
type freshness uint8

const (
	anyAge freshness = iota
	freshIfSmall
	fresh
)

// readCensus returns the census. It reports false in format 1, and if the index cannot be used, since it is damaged or the catalog
// cannot be written.
func readCensus(ctx context.Context, a Archive, want freshness) (r census.Reading, known bool, err error) {
	state, err := a.Catalog().Index().State(ctx)
	if err != nil || !state.Ready {
		return r, false, err
	}
	r, err = a.Census().Read(ctx)
	if err == nil && (!r.Whole || want == fresh || want == freshIfSmall && r.Counts.IsSmall()) {
		r, err = a.Census().Refresh(ctx, a.LeaseTerm())
	}
	return r, err == nil, index.UnlessUnusable(err)
}

// countStripes returns the counts of all stripes, from the census if it can. lagging says that the disks have changed since those
// that depend on them were taken.
func countStripes(ctx context.Context, a Archive, want freshness) (counts census.Counts, lagging bool, err error) {
	r, known, err := readCensus(ctx, a, want)
	if err != nil {
		return counts, false, err
	}
	v, err := a.Census().View(ctx)
	if err != nil {
		return counts, false, err
	} else if known {
		return r.Counts, !r.HoldsFor(v.Basis()), nil
	}
	counts, err = a.Census().CountAll(ctx, v)
	return counts, false, err
}

// diskStatuses returns the disks of the store, and after them those that have shards although the store does not list them.
func diskStatuses(disks stripeio.Disks, loads map[store.DiskID]census.Load) (list []DiskStatus) {
	listed := map[store.DiskID]bool{}
	add := func(d store.Disk) {
		listed[d.ID] = true
		list = append(list, DiskStatus{
			ID: string(d.ID), Host: d.Host, Domain: d.Domain, Weight: d.Weight, State: DiskState(d.State.String()), Reason: d.Reason,
			Draining: disks.Draining(d.ID), OutageEnd: disks.OutageEnd(d.ID),
			Shards: max(loads[d.ID].Shards, 0), Bytes: max(loads[d.ID].Bytes, 0),
		})
	}
	for _, d := range disks.All() {
		add(d)
	}
	for _, id := range slices.Sorted(maps.Keys(loads)) {
		if listed[id] || loads[id].Shards <= 0 {
			continue
		}
		d := disks.Holder(catalog.Shard{Disk: id})
		if d.ID != id { // on Ceph a disk is found by a shard's slot
			d = store.Disk{ID: id, Reason: "its placement group does not answer"}
		}
		if d.State != store.Lost {
			add(d)
		}
	}
	return list
}

// KnownDisks returns the disks of the store, and those that stripe records name besides. It does not wait for a look at the stripes.
func KnownDisks(ctx context.Context, a Archive) ([]DiskStatus, error) {
	counts, _, err := countStripes(ctx, a, anyAge)
	if err != nil {
		return nil, err
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return nil, err
	}
	return diskStatuses(disks, counts.Disks), nil
}

// RefreshCensus returns once the census is right for the disks as they are. It does nothing if there is no index to use.
func RefreshCensus(ctx context.Context, a Archive) error {
	if state, err := a.Catalog().Index().State(ctx); err != nil || !state.Ready {
		return err
	}
	// Every daemon calls this often, so it first takes a glance that does not get in the way of writers.
	r, err := a.Census().Peek(ctx)
	if err != nil {
		return index.UnlessUnusable(err)
	}
	v, err := a.Census().View(ctx)
	if err == nil && !r.IsFresh(v.Basis()) {
		_, _, err = readCensus(ctx, a, fresh)
	}
	return err
}
