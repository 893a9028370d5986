package ops_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"nlda/internal/ops/rebuild"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/put"
	"nlda/internal/ops/setup"
	"nlda/stripe"
)

func TestTheStatusOfALargeArchiveLagsAndSaysSo(t *testing.T) {
	if testing.Short() {
		t.Skip("it makes 10,000 stripe records")
	}
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("file", 100)
	s.Put("file")
	model := s.Records()[0]
	for range 10_000 {
		s.Expect(nil, s.Catalog().SaveStripe(t.Context(), &catalog.Stripe{
			ID: stripe.NewID(), State: catalog.Live, Key: model.Key, DataShards: model.DataShards, BlockSize: model.BlockSize, Rows: model.Rows, Shards: model.Shards,
		}))
	}
	before := s.Status()
	loss, err := health.LoseDisks(t.Context(), s.Handle, []string{string(model.Shards[0].Disk)}, health.LoseOptions{})
	if s.Expect(nil, err); loss.Stripes != 10_001 || loss.AtMost {
		t.Errorf("the loss is %+v", loss)
	}
	s.Write("second", 100)
	s.Put("second")
	if got := s.Status(); before.Lagging || !got.Lagging || got.Stripes != 10_002 || got.Files != 2 || got.Defects[1] != 0 {
		t.Errorf("the status was %+v, and is %+v", before, got)
	}
	s.Expect(nil, health.RefreshCensus(t.Context(), s.Handle)) // as a daemon does unasked
	if got := s.Status(); got.Lagging || got.Defects[1] != 10_001 || got.Margin != before.Margin-1 {
		t.Errorf("after the look the status is %+v", got)
	}
	s.Expect(nil, health.ReturnDisks(t.Context(), s.Handle, loss.Disks))
	if got, err := health.ReadFreshStatus(t.Context(), s.Handle); err != nil || got.Lagging || got.Defects[0] != 10_002 {
		t.Errorf("the fresh status is %+v, %v", got, err)
	}
}

func TestAStoppedInventoryGoesOnWhereItWas(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("file", 100)
	s.Put("file")
	s.AddDisks(setup.AddOptions{Count: 44})
	shard := s.ShardPath(s.Records()[0], 0)
	data, err := os.ReadFile(shard)
	treetest.Must(t, err)
	var strays []string
	name := filepath.Base(shard)                         // which ends in the number of its copy
	for _, disk := range []string{"010", "020", "040"} { // one in each unit
		strays = append(strays, filepath.Join(s.At("archive/disks"), disk, name[:2], strings.TrimSuffix(name, "000")+disk))
		treetest.Write(t, strays[len(strays)-1], data)
	}
	isThere := func(path string) bool { return archivetest.Err(os.Stat(path)) == nil }
	gone := func() []string { return slices.DeleteFunc(slices.Clone(strays), isThere) }
	if s.Collect(gc.Options{}); len(gone()) > 0 {
		t.Fatal("a gc with nothing to do has listed the disks")
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	other := s.Another(1, func(_ int, op string) error {
		if op == "remove" && len(gone()) == 1 {
			cancel()
		}
		return ctx.Err()
	})
	s.Expect(fault.Unavailable, errors.Join(archivetest.Err(gc.Inventory(ctx, other.Handle, report.Watch{}, false)), other.Close()))
	done := gone()[0]
	treetest.Write(t, done, data)
	if s.Expect(nil, archivetest.Err(gc.Inventory(t.Context(), s.Handle, report.Watch{}, false))); len(gone()) != 2 || !isThere(done) {
		t.Errorf("the rest of the inventory has deleted %q", gone())
	}
	if s.Collect(gc.Options{Inventory: true}); isThere(done) {
		t.Error("the next inventory has left a stray copy")
	}
	s.Scrub(health.ScrubOptions{})
}

func TestGCMergesTinyStripes(t *testing.T) {
	archivetest.InEachFormat(t, func(t *testing.T, format int) {
		s := archivetest.NewInFormat(t, stripe.Geometry{DataShards: 4, ParityShards: 3, ShardSize: 64 << 10}, 7, format)
		for i := range 24 {
			s.Write(fmt.Sprint(i), 1000)
			if s.Put(fmt.Sprint(i)); i == 10 && s.Collect(gc.Options{}).Repacked > 0 {
				t.Error("a few stripes were merged")
			}
		}
		want, before := s.Contents(), s.ShardBytes()
		if did := s.Collect(gc.Options{}); did.Repacked != 24 || s.ShardBytes() > before/4 {
			t.Errorf("gc did %+v, and has left %d of %d bytes", did, s.ShardBytes(), before)
		}
		if did := s.Collect(gc.Options{}); did.Repacked != 0 {
			t.Errorf("the next gc did %+v", did)
		}
		s.ExpectContents(want)
	})
}

func TestAPutSeesWhatOthersStoreUnderItsQuota(t *testing.T) {
	t.Parallel()
	const files, size = 250, 4000
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range files {
		s.Write(fmt.Sprint("a/", i), size)
		s.Write(fmt.Sprint("b/", i), size)
	}
	s.Expect(nil, put.Mkdir(t.Context(), s.Handle, "/project"))
	s.Expect(nil, archivetest.Err(edit.SetTerms(t.Context(), s.Handle, "/project", func(t *quota.Terms) { t.Bytes = files * size })))
	store := func(ctx context.Context, s *archivetest.Site, local string) error {
		return archivetest.Err(put.Run(ctx, s.Handle, []string{s.At(local)}, "/project", put.Options{}))
	}
	var once sync.Once
	other := s.Another(1, func(_ int, op string) error {
		if op == "write" { // by now it has counted the directory, and found it empty
			once.Do(func() { _ = store(t.Context(), s, "b") })
		}
		return nil
	})
	err := errors.Join(store(t.Context(), other, "a"), other.Close())
	stored := slices.Collect(maps.Keys(s.Contents()))
	others := len(slices.DeleteFunc(slices.Clone(stored), func(p string) bool { return !strings.HasPrefix(p, "/project/b/") }))
	if err == nil || others != files || len(stored) > files*3/2 {
		t.Errorf("there are %d files, %d of them from the other put, and the quota is for %d: %v", len(stored), others, files, err)
	}
}

func TestGCKeepsTheDataOfALostRowWhoseNameWasOnceReleased(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Expect(nil, put.Mkdir(t.Context(), s.Handle, "/src"))
	s.Write("file", 50_000)
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("file")}, "/src", put.Options{})))
	s.Collect(gc.Options{})
	want := s.Contents()
	s.Remove("/src/file")
	s.Expect(nil, s.TryUndelete("/src/file", edit.UndeleteOptions{}))
	for _, row := range s.AllRows() {
		if strings.HasPrefix(row.Partition, s.DirPartition("/src")) && row.Key[0] == 'e' {
			s.SetRow(row, nil)
		}
	}
	s.Expect(fault.Lost, archivetest.EmptyTrash(t.Context(), s))
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, report.Watch{})))
	s.ExpectContents(want)
}

func TestGCReadsLittleOfALargeFilesList(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("large", 1_000_000)
	s.Put("large")
	records := s.Records()
	for _, row := range s.AllRows() { // only one stripe should notice
		if row.IsPiece() && row.Key[7] == 20 {
			s.SetRow(row, nil)
		}
	}
	failed := 0
	for _, record := range records {
		if err := s.Catalog().Examine(t.Context(), []stripe.ID{record.ID}, true, func(f *catalog.Finding) error {
			if f.IsUnneeded() || f.Data != int64(record.Data) {
				t.Errorf("a stripe with %d bytes of data is found to have %d", record.Data, f.Data)
			}
			return nil
		}); err != nil {
			failed++
		}
	}
	if len(records) < 20 || failed != 1 {
		t.Errorf("%d of %d stripes needed the piece that is lost", failed, len(records))
	}
}
