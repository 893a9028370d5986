package catalog

import (
	"errors"
	"slices"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// Directories split at 8 rows here, so this has heads that are split, and rows in their children.
func TestEachHeadOfASplitDirectoryIsReadAroundAndMended(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	names := numbered("f", 30)
	for _, name := range names {
		must(t, f.put(1, name))
	}
	var heads []string
	for partition, err := range f.table.Partitions(ctx, dirPrefix+RootID.String()) {
		must(t, err)
		heads = append(heads, partition)
	}
	if len(heads) < 17 {
		t.Fatalf("the directory has only the buckets %q", heads)
	}
	for _, partition := range heads {
		values, err := f.table.Get(ctx, partition, headKey)
		must(t, err)
		values[0][20] ^= 1
		_, err = f.apply(ctx, store.Batch{Partition: partition, Set: []store.Row{{Key: headKey, Value: values[0]}}})
		must(t, err)

		found, lookupErr := f.Lookup(ctx, RootID, names...)
		totals, err := f.Totals(ctx, RootID)
		if lookupErr != nil || slices.ContainsFunc(found, func(f Found) bool { return f.Entry == nil }) || totals.Files != 30 || !errors.Is(err, fault.Lost) {
			t.Fatalf("with the head of %s damaged, a look-up gives %v, and the totals are %+v, %v", partition, lookupErr, totals, err)
		}
		mended, err := f.MendDirectory(ctx, RootID)
		if err = errors.Join(err, f.CheckDirectory(ctx, RootID), f.CheckSettled(ctx)); err != nil || mended != 1 || len(f.sizes(RootID)) != 30 {
			t.Fatalf("mending %s changed %d buckets: %v", partition, mended, err)
		}
	}
	must(t, f.put(2, names...))
}
