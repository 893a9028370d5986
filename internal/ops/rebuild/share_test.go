package rebuild_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/trailercache"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/rebuild"
	"nlda/internal/store"
)

// lostSite is an archive that counts as large, and has lost its catalog.
type lostSite struct {
	*archivetest.Site
	want    map[string]string
	records []*catalog.Stripe
	// alone is the summary of a rebuild that is not shared.
	alone rebuild.Summary
}

func newLostSite(t *testing.T) lostSite {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range 30 {
		s.Write(fmt.Sprintf("src/secret%d/f%d", i%3, i), 3000*i)
	}
	s.Put("src")
	s.Rename("/src/secret1", "/moved")
	s.Collect(gc.Options{})
	s.Write("src/secret0/f3", 70_000)
	s.Put("src/secret0")
	l := lostSite{Site: s, want: s.Contents(), records: s.Records(), alone: s.LoseCatalog(rebuild.Options{}, nil)}
	treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
	s.NextSmallArchive = 4
	return l
}

// rebuild runs one as a process of its own, which calls reading before it first reads each stripe. It returns how many stripes that were.
func (l lostSite) rebuild(ctx context.Context, reading func(count int)) (_ rebuild.Summary, read int, _ error) {
	process := &archivetest.Site{T: l.T, Dir: l.Dir, NextSmallArchive: l.NextSmallArchive, NextLeaseTerm: l.NextLeaseTerm}
	b := process.FaultyBackends(0, nil)
	var stripes sync.Map
	var count atomic.Int64
	process.Shards.BeforeRead = func(name store.ShardName) error {
		if _, seen := stripes.LoadOrStore(name.Stripe, true); !seen {
			reading(int(count.Add(1)))
		}
		return nil
	}
	summary, err := rebuild.CatalogOn(ctx, b, rebuild.Options{})
	return summary, int(count.Load()), err
}

// stopAfter runs a rebuild that is stopped when it has begun so many stripes, and checks that the archive stays closed.
func (l lostSite) stopAfter(stripes int) {
	ctx, stop := context.WithCancel(l.T.Context())
	defer stop()
	_, _, err := l.rebuild(ctx, func(count int) {
		if count == stripes {
			stop()
		}
	})
	l.Expect(fault.Unavailable, err)
	l.Expect(fault.Unavailable, archivetest.Err(l.FaultyBackends(0, nil).Open(l.T.Context())))
}

func (l lostSite) expectRebuilt(got rebuild.Summary, err error) {
	l.T.Helper()
	if l.Expect(nil, err); got != l.alone {
		l.T.Errorf("it found %+v, and alone %+v", got, l.alone)
	}
	l.Restart(0, nil)
	for _, row := range l.AllRows() {
		if strings.HasPrefix(row.Partition, trailercache.Prefix) || row.Partition == pass.Prefix+"rebuild" {
			l.T.Fatalf("%s is left", row)
		}
	}
	l.ExpectContents(l.want)
}

// cachedRows calls visit for each trailer in the unfinished catalog.
func (l lostSite) cachedRows(visit func(store.Table, catalog.Row)) {
	b := l.FaultyBackends(0, nil)
	defer b.Close()
	for _, row := range (&archivetest.Site{T: l.T, Table: b.Table}).AllRows() {
		if strings.HasPrefix(row.Partition, trailercache.Prefix) && len(row.Key) == 16 {
			visit(b.Table, row)
		}
	}
}

func TestAStoppedRebuildReadsOnlyTheRest(t *testing.T) {
	t.Parallel()
	l := newLostSite(t)
	l.stopAfter(len(l.records))
	kept := 0
	l.cachedRows(func(_ store.Table, row catalog.Row) {
		if kept++; strings.Contains(string(row.Value), "secret") {
			t.Errorf("%s shows a name", row)
		}
	})
	got, read, err := l.rebuild(t.Context(), func(int) {})
	if kept < len(l.records)/2 || read > len(l.records)-kept+2 { // one more shows whose the disks are, and one has the snapshot
		t.Errorf("of %d stripes, %d were kept and %d read again", len(l.records), kept, read)
	}
	l.expectRebuilt(got, err)
}

func TestARebuildDoesWithoutDamagedRowsOfItsCache(t *testing.T) {
	t.Parallel()
	l := newLostSite(t)
	l.stopAfter(len(l.records))
	l.cachedRows(func(table store.Table, row catalog.Row) {
		(&archivetest.Site{T: t, Table: table}).SetRow(row, archivetest.Flipped(row.Value, 40))
	})
	got, _, err := l.rebuild(t.Context(), func(int) {})
	l.expectRebuilt(got, err)
}

func TestAResumedRebuildSeesTheShardsAsTheyAreNow(t *testing.T) {
	t.Parallel()
	l := newLostSite(t)
	l.stopAfter(len(l.records))
	for _, record := range l.records {
		l.Harm("missing", record, 0, 1)
	}
	_, _, err := l.rebuild(t.Context(), func(int) {})
	l.Expect(nil, err)
	l.Restart(0, nil)
	for _, record := range l.Records() {
		if !record.Shards[1].Defective {
			t.Errorf("stripe %s has a shard that is gone", record.ID)
		}
	}
}

func TestASecondRebuildHelpsTheFirst(t *testing.T) {
	t.Parallel()
	l := newLostSite(t)
	l.NextLeaseTerm = 5 * time.Second
	var helped int
	var helpErr error
	got, read, err := l.rebuild(t.Context(), func(count int) {
		if count == 2 { // in its first unit
			_, helped, helpErr = l.rebuild(t.Context(), func(int) {})
		}
	})
	if l.Expect(fault.Unavailable, helpErr); helped < len(l.records)/2 || read+helped > len(l.records)+3 {
		t.Errorf("of %d stripes, the first read %d and the second %d", len(l.records), read, helped)
	}
	l.NextLeaseTerm = 0
	l.expectRebuilt(got, err)
}

func TestAPausedHelperLeavesNothingInTheCatalog(t *testing.T) {
	t.Parallel()
	l := newLostSite(t)
	l.NextLeaseTerm = 5 * time.Second
	paused, wake, ended := make(chan struct{}), make(chan struct{}), make(chan error)
	got, _, err := l.rebuild(t.Context(), func(count int) {
		if count != 2 {
			return
		}
		go func() {
			_, _, err := l.rebuild(t.Context(), func(count int) {
				if count == 2 {
					close(paused)
					<-wake
				}
			})
			ended <- err
		}()
		<-paused
	})
	close(wake)
	l.Expect(fault.Unavailable, <-ended)
	l.NextLeaseTerm = 0
	l.expectRebuilt(got, err)
}
