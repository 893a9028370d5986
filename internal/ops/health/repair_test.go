package health_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/health"
	"nlda/internal/ops/setup"
	"nlda/internal/store"
	"nlda/lazyrepair"
	"nlda/stripe"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

// roomy has a threshold of 3, and stripes of about 400 kB.
var roomy = stripe.Geometry{DataShards: 6, ParityShards: 4, ShardSize: 70_000}

func filledSite(t *testing.T, disks int) *archivetest.Site {
	s := archivetest.NewQuick(t, roomy, disks)
	s.Write("src/large", 2_000_000)
	s.Write("src/small", 1000)
	s.Put("src")
	return s
}

// lose destroys disks, and declares them lost.
func lose(s *archivetest.Site, ids ...string) {
	for _, id := range ids {
		treetest.Must(s.T, os.RemoveAll(s.At("archive/disks/"+id)))
	}
	_, err := health.LoseDisks(s.T.Context(), s.Handle, ids, health.LoseOptions{})
	treetest.Must(s.T, err)
	s.Restart(0, nil)
}

func tryRepair(s *archivetest.Site, opts health.RepairOptions) (summary health.RepairSummary, order []health.Repaired, err error) {
	opts.Watch, opts.OnStripe = s.Watch(), func(r health.Repaired) { order = append(order, r) }
	summary, err = health.Repair(s.T.Context(), s.Handle, opts)
	return summary, order, err
}

func repaired(s *archivetest.Site, opts health.RepairOptions) health.RepairSummary {
	s.T.Helper()
	summary, _, err := tryRepair(s, opts)
	s.Expect(nil, err)
	return summary
}

// expectIdle checks that a repair touches no shard.
func expectIdle(s *archivetest.Site) {
	s.T.Helper()
	s.Restart(0, nil)
	if summary := repaired(s, health.RepairOptions{}); s.Shards.Reads.Load()+s.Shards.Writes.Load() != 0 || summary.Repaired != 0 {
		s.T.Errorf("a repair did %+v, with the status %+v", summary, s.Status())
	}
}

func TestAGetHealsWhatRepairLeaves(t *testing.T) {
	s := filledSite(t, 12)
	lose(s, "003", "004")
	expectIdle(s)
	before := s.Status()
	if _, err := s.Cat("/src/small"); err != nil || s.RoundTrip().HealedShards != 0 || s.Status().Defects[0] > before.Defects[0]+1 {
		t.Fatalf("a small read, %v, and one without repair took the defects from %v to %v", err, before.Defects, s.Status().Defects)
	}
	if summary := s.Get("/src", "out", get.Options{}); summary.HealedShards == 0 || s.Status().DiskLosses != 4 {
		t.Errorf("the get did %+v, leaving %+v", summary, s.Status())
	}
	s.ExpectWhole()
}

func TestAGetHealsWhatItFinds(t *testing.T) {
	for how := range archivetest.Harms {
		s := filledSite(t, 10)
		for _, record := range s.Records() {
			s.Harm(how, record, 5, 0, 6) // it has to try the parity shard too
		}
		s.Get("/src", "out", get.Options{})
		s.ExpectWhole()
		if shards := len(s.LocalFiles("archive/disks")) - 10; shards != 10*len(s.Records()) {
			t.Errorf("%s: %d stripes have %d shards on the disks", how, len(s.Records()), shards)
		}
	}
}

func TestASmallReadRecordsButDoesNotHeal(t *testing.T) {
	s := archivetest.NewQuick(t, stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 512 << 10}, 6)
	s.Write("src/f", 2_000_000)
	s.Put("src")
	s.Harm("missing", s.Records()[0], 5, 0)
	s.Restart(0, nil)
	_, err := contents.Cat(t.Context(), s.Handle, new(strings.Builder), []string{"/src/f"}, contents.CatOptions{Length: new(int64(10))})
	if err != nil || s.Shards.Bytes.Load() > 5<<16 || s.Shards.Writes.Load() != 0 || s.Status().Defects[1] != 1 {
		t.Errorf("%v; it read %d bytes, and left %v", err, s.Shards.Bytes.Load(), s.Status().Defects)
	}
}

func TestWriteBacksDoNotHoldUpOrFailAGet(t *testing.T) {
	s := filledSite(t, 12)
	lose(s, "000", "001")
	delivered, files := make(chan struct{}), 0
	s.Shards.BeforeWrite = func() error {
		<-delivered
		return store.ErrFull
	}
	summary, err := get.Run(t.Context(), s.Handle, []string{"/src"}, s.At("out"), get.Options{Watch: report.Watch{OnEvent: func(e report.Event) {
		if e.Kind == report.EventDone {
			if files++; files == 2 {
				close(delivered)
			}
		}
	}}})
	if err != nil || summary.Warnings == 0 || summary.HealedShards != 0 {
		t.Errorf("the get did %+v, %v", summary, err)
	}
	treetest.Same(t, s.At("src"), s.At("out/src"))
}

func TestRepairGoesByTheThresholdWorstFirst(t *testing.T) {
	s := filledSite(t, 10)
	records := s.Records()[:5]
	for i, bad := range []int{1, 3, 2, 4, 3} {
		s.Harm("flipped", records[i], 9, []int{0, 3, 7, 8}[:bad]...)
	}
	if found := s.Scrub(health.ScrubOptions{}); found.DamagedShards != 13 || s.Shards.Reads.Load() != 0 || s.Status().Due != 3 {
		t.Fatalf("the scrub found %+v in %d reads", found, s.Shards.Reads.Load())
	}
	planned, order, err := tryRepair(s, health.RepairOptions{DryRun: true})
	if err != nil || s.Shards.Reads.Load() != 0 || len(order) != 3 || order[0].Stripe != records[3].ID {
		t.Fatalf("a dry run did %+v, %v", order, err)
	}
	s.Shards.BeforeRead = func(name store.ShardName) error {
		if name.Stripe == records[0].ID || name.Stripe == records[2].ID {
			t.Errorf("%s was read, below the threshold", name)
		}
		return nil
	}
	if did := repaired(s, health.RepairOptions{}); did != planned || did.RebuiltShards != 10 {
		t.Errorf("it did %+v, and had planned %+v", did, planned)
	}
	s.Shards.BeforeRead = nil
	if defects := s.Status().Defects; defects[1] != 1 || defects[2] != 1 || repaired(s, health.RepairOptions{All: true}).RebuiltShards != 3 {
		t.Errorf("below the threshold there were left %v", defects)
	}
	s.ExpectWhole()
}

func TestDisksThatAreDown(t *testing.T) {
	s := filledSite(t, 10)
	move := func(id, from, to string) {
		treetest.Must(t, os.Rename(s.At("archive/disks/"+id+from), s.At("archive/disks/"+id+to)))
	}
	move("000", "", ".away")
	move("001", "", ".away")
	expectIdle(s)
	if s.Get("/src", "out", get.Options{}).HealedShards != 0 || s.Scrub(health.ScrubOptions{}).UnreachableShards == 0 {
		t.Error("shards that are merely down were taken for defects")
	}
	move("000", ".away", "")
	move("001", ".away", "")
	expectIdle(s)
	s.ExpectWhole()

	for _, id := range []string{"000", "001", "002"} {
		move(id, "", ".away")
	}
	s.Restart(0, nil)
	if _, order, err := tryRepair(s, health.RepairOptions{}); err != nil || len(order) == 0 || order[0].Reason != lazyrepair.AtRisk || s.Status().Margin != 4 {
		t.Errorf("with the margin at risk, a repair did %+v, %v", order, err)
	}
	expectIdle(s)

	// Some shards have had to share a disk. They spread out again when there are enough disks.
	for _, id := range []string{"000", "001", "002"} {
		move(id, ".away", "")
	}
	s.Restart(0, nil)
	if did := repaired(s, health.RepairOptions{}); did.RebuiltShards != 0 || did.BytesRead != did.BytesWritten || s.Status().DiskLosses != 4 {
		t.Errorf("a repair did %+v, leaving %+v", did, s.Status())
	}
	expectIdle(s)
	s.ExpectWhole()
}

func TestOneHostFromLoss(t *testing.T) {
	s := archivetest.NewQuick(t, roomy, 1)
	for host := range 4 {
		s.AddDisks(setup.AddOptions{Count: 4, Host: fmt.Sprint("h", host)})
	}
	lose(s, "000")
	s.Write("src/f", 400_000)
	s.Put("src")
	record := s.Records()[0] // with three shards on a host at most
	s.Harm("missing", record, 9, 0)
	s.Scrub(health.ScrubOptions{})
	expectIdle(s)

	disks, err := s.Stripes().Disks(t.Context())
	treetest.Must(t, err)
	onSameHost := slices.IndexFunc(record.Shards[1:], func(shard catalog.Shard) bool { return disks.Holder(shard).Host == disks.Holder(record.Shards[0]).Host })
	s.Harm("missing", record, 9, onSameHost+1)
	s.Scrub(health.ScrubOptions{})
	if _, order, err := tryRepair(s, health.RepairOptions{}); err != nil || len(order) != 1 || order[0].Reason != lazyrepair.AtRisk || s.Status().HostLosses != 1 {
		t.Errorf("with two defects, a repair did %+v, %v", order, err)
	}
}

func TestDrain(t *testing.T) {
	s := filledSite(t, 12)
	for _, record := range s.Records()[:2] { // shards that cannot simply be copied
		if i := slices.IndexFunc(record.Shards, func(shard catalog.Shard) bool { return shard.Disk == "002" || shard.Disk == "005" }); i >= 0 {
			s.Harm("flipped", record, i, i)
		}
	}
	_, err := health.DrainDisks(t.Context(), s.Handle, []string{"2", "005"}, health.DrainOptions{})
	treetest.Must(t, err)
	s.Write("src/later", 500_000)
	s.Put("src")
	if left := append(s.LocalFiles("archive/disks/002"), s.LocalFiles("archive/disks/005")...); len(left) != 2 || s.Status().DiskLosses != 4 {
		t.Errorf("the disks still have %q, and the status is %+v", left, s.Status())
	}
	lose(s, "002", "005")
	s.ExpectWhole()
}

func TestBeyondRepair(t *testing.T) {
	for _, how := range []string{"missing", "flipped", "forged"} {
		s := archivetest.NewQuick(t, roomy, 10)
		s.Write("src/doomed", 300_000)
		s.Put("src")
		record := s.Records()[0]
		s.Write("src/safe", 300_000)
		s.Put("src")
		s.Harm(how, record, 9, 0, 1, 2, 3, 4)
		_, err := health.Scrub(t.Context(), s.Handle, health.ScrubOptions{Watch: s.Watch(), Deep: how == "forged"})
		s.Expect(fault.Lost, err)
		s.Restart(0, nil)
		shards := treetest.Survey(t, s.At("archive/disks"))
		did, _, err := tryRepair(s, health.RepairOptions{})
		s.Expect(fault.Lost, err)
		if named := s.Saw(report.EventFailed); did.Lost != 1 || !slices.Equal(named, []string{".", "doomed"}) || !reflect.DeepEqual(shards, treetest.Survey(t, s.At("archive/disks"))) {
			t.Errorf("%s: the repair did %+v, and named %q", how, did, named)
		}
	}
}

func TestScrub(t *testing.T) {
	s := filledSite(t, 10)
	records := s.Records()
	for i, how := range []string{"missing", "truncated", "header", "swapped", "forged"} {
		s.Harm(how, records[i], 9, 7)
	}
	if shallow, deep := s.Scrub(health.ScrubOptions{}), s.Scrub(health.ScrubOptions{Deep: true}); shallow.DamagedShards != 4 || deep.DamagedShards != 5 {
		t.Errorf("a scrub finds %+v, and a deep one %+v", shallow, deep)
	}
	if s.Scrub(health.ScrubOptions{}); s.Status().Defects[1] != 5 || s.Status().Scrubbed.IsZero() {
		t.Errorf("a forged shard was taken for sound again: %+v", s.Status())
	}

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	first, err := health.Scrub(ctx, s.Handle, health.ScrubOptions{Rate: 1 << 40, Watch: report.Watch{OnEvent: func(report.Event) { stop() }}})
	s.Expect(fault.Unavailable, err)
	s.Restart(0, nil)
	if rest := s.Scrub(health.ScrubOptions{}); first.Stripes != 1 || rest.Resumed.IsZero() || rest.Stripes != int64(len(records)-1) {
		t.Errorf("of %d stripes, a scrub checked %+v and then %+v", len(records), first, rest)
	}
}

func TestCoordinatorsShareAndTakeOver(t *testing.T) {
	s := filledSite(t, 14)
	lose(s, "000", "001", "002", "003")
	due := repaired(s, health.RepairOptions{All: true, DryRun: true}).Repaired

	// The first repair stops dead, with its leases taken and its shards about to be written.
	var dead atomic.Bool
	stuck, wake := make(chan struct{}), make(chan struct{})
	first := s.Another(0, func(int, string) error {
		if dead.Load() {
			<-wake
		}
		return nil
	})
	first.Shards.BeforeWrite = func() error {
		if !dead.Swap(true) {
			close(stuck)
		}
		return nil
	}
	late := make(chan health.RepairSummary)
	go func() {
		summary, err := health.Repair(t.Context(), first.Handle, health.RepairOptions{All: true})
		if err = errors.Join(err, first.Close()); err != nil {
			t.Error(err)
		}
		late <- summary
	}()
	<-stuck
	if did := repaired(s, health.RepairOptions{All: true}); did.Repaired != due {
		t.Errorf("the second repaired %d of %d", did.Repaired, due)
	}
	close(wake)
	if did := <-late; did.Repaired != 0 || len(s.LocalFiles("archive/disks"))-10 != 10*len(s.Records()) {
		t.Errorf("on waking, the first did %+v, and left %d files on the disks", did, len(s.LocalFiles("archive/disks")))
	}
	s.ExpectWhole()

	// A repair that is still alive keeps its stripe.
	id := catalog.ID(s.Records()[0].ID)
	release, err := s.Catalog().TakeLease(t.Context(), id, time.Hour)
	treetest.Must(t, err)
	defer release()
	if again, err := s.Catalog().TakeLease(t.Context(), id, time.Hour); again != nil || err != nil {
		t.Errorf("a second claim was granted, or failed: %v", err)
	}
}

func TestARepairPausedAtEveryStepWhileGCRuns(t *testing.T) {
	st := archivetest.NewStage(t)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		s.Harm("missing", s.Records()[0], 1, 0)
		s.Scrub(health.ScrubOptions{})
		s.AddDisks(setup.AddOptions{Count: 2})
		drain := func(ctx context.Context, s *archivetest.Site) error {
			_, err := health.DrainDisks(ctx, s.Handle, []string{"1"}, health.DrainOptions{})
			return err
		}
		reached, err := s.Paused(step, drain, func() { s.Collect(gc.Options{Unclaimed: true}) })
		treetest.Must(t, err)
		repaired(s, health.RepairOptions{All: true})
		if found := s.Scrub(health.ScrubOptions{}); found.DamagedShards != 0 {
			t.Errorf("a scrub finds %+v", found)
		}
		return reached
	})
}

func TestAReadOutlivesTheMoveOfItsShards(t *testing.T) {
	s := filledSite(t, 10)
	s.AddDisks(setup.AddOptions{Count: 10})
	mover := s.Another(0, nil)
	defer mover.Close()
	var once sync.Once
	s.Shards.BeforeRead = func(store.ShardName) (err error) {
		once.Do(func() {
			_, err = health.DrainDisks(t.Context(), mover.Handle, strings.Fields("0 1 2 3 4 5 6 7 8 9"), health.DrainOptions{})
		})
		return err
	}
	if summary := s.RoundTrip(); summary.DamagedShards != 0 || s.Status().Disks[0].Shards != 0 {
		t.Errorf("the get did %+v", summary)
	}
	s.ExpectWhole()
}

func TestThreeRoundsOfTwentyDisks(t *testing.T) {
	s := archivetest.NewQuick(t, stripe.Geometry{DataShards: 120, ParityShards: 24, ShardSize: 4096}, 210)
	s.Write("src/f", 1_500_000)
	s.Put("src")
	for round := range 3 {
		var ids []string
		for i := range 20 {
			ids = append(ids, fmt.Sprintf("%03d", 10*i+round))
		}
		lose(s, ids...)
		repaired(s, health.RepairOptions{All: true})
	}
	if s.ExpectWhole(); s.Status().DiskLosses != 24 {
		t.Errorf("the status is %+v", s.Status())
	}
}

func TestADrainThatLeavesTooFewDisksSaysSoFirst(t *testing.T) {
	s := archivetest.NewChangeable(t)
	for disk, warnings := range []int{0, 0, 1} {
		said := 0
		opts := health.DrainOptions{RepairOptions: health.RepairOptions{Watch: report.Watch{OnEvent: func(e report.Event) {
			if said++; s.Status().Disks[disk].Draining || !strings.Contains(e.Err.Error(), "too few disks") {
				t.Errorf("it says %v, with the disks %+v", e.Err, s.Status().Disks)
			}
		}}}}
		if s.Expect(nil, archivetest.Err(health.DrainDisks(t.Context(), s.Handle, []string{fmt.Sprint(disk)}, opts))); said != warnings {
			t.Errorf("draining disk %d gives %d warnings", disk, said)
		}
	}
}

func TestAScrubReportsALossThatAReadFindsBehindIt(t *testing.T) {
	archivetest.InEachFormat(t, func(t *testing.T, format int) {
		s := archivetest.NewInFormat(t, archivetest.Tiny, 4, format)
		for i := range 12 {
			s.Write(fmt.Sprint("dir/", i), 100)
			s.Put("dir")
		}
		first := s.Records()[0]
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		// Each stripe has one rotten shard, so that the scrub reports each.
		for _, record := range s.Records() {
			treetest.Must(t, os.Remove(s.ShardPath(record, 0)))
		}
		seen := 0
		_, err := health.Scrub(ctx, s.Handle, health.ScrubOptions{Watch: report.Watch{OnEvent: func(report.Event) {
			if seen++; seen == 6 {
				cancel()
			}
		}}})
		s.Expect(fault.Unavailable, err)
		for i := 1; i < len(first.Shards); i++ {
			treetest.Must(t, os.Remove(s.ShardPath(first, i)))
		}
		_, err = s.TryGet(t.Context(), "/dir", "out", get.Options{})
		s.Expect(fault.Lost, err)
		lost := s.Saw(report.EventFailed)
		did, err := health.Scrub(t.Context(), s.Handle, health.ScrubOptions{Watch: s.Watch()})
		if s.Expect(fault.Lost, err); did.Resumed.IsZero() || did.Lost != 1 || did.Stripes > 7 || !slices.Contains(s.Saw(report.EventFailed), lost[0]) {
			t.Errorf("the scrub did %+v, with %v, and should name %q", did, s.Events, lost)
		}
	})
}
