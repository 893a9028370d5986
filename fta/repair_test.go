package fta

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

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/lazyrepair"
	"nlda/stripe"
)

// roomy has a threshold of 3, and stripes of about 400 kB.
var roomy = stripe.Geometry{DataShards: 6, ParityShards: 4, ShardSize: 70_000}

func filledSite(t *testing.T, disks int) *site {
	s := newSite(t, roomy, disks)
	s.write("src/large", 2_000_000)
	s.write("src/small", 1000)
	s.put("src")
	return s
}

// lose destroys disks, and declares them lost.
func (s *site) lose(ids ...string) {
	for _, id := range ids {
		must(s.t, os.RemoveAll(s.at("archive/disks/"+id)))
	}
	_, err := s.LoseDisks(s.t.Context(), ids, LoseOptions{})
	must(s.t, err)
	s.restart(0, nil)
}

func (s *site) addDisks(opts AddOptions) {
	_, err := s.AddDisks(s.t.Context(), opts)
	must(s.t, err)
	s.restart(0, nil)
}

func (s *site) tryRepair(opts RepairOptions) (summary RepairSummary, order []Repaired, err error) {
	opts.Watch, opts.OnStripe = s.watch(), func(r Repaired) { order = append(order, r) }
	summary, err = s.Repair(s.t.Context(), opts)
	return summary, order, err
}

func (s *site) repaired(opts RepairOptions) RepairSummary {
	s.t.Helper()
	summary, _, err := s.tryRepair(opts)
	s.expect(nil, err)
	return summary
}

func (s *site) scrub(opts ScrubOptions) ScrubSummary {
	s.t.Helper()
	opts.Watch = s.watch()
	summary, err := s.Scrub(s.t.Context(), opts)
	s.expect(nil, err)
	return summary
}

// expectIdle checks that a repair touches no shard.
func (s *site) expectIdle() {
	s.t.Helper()
	s.restart(0, nil)
	if summary := s.repaired(RepairOptions{}); s.shards.reads.Load()+s.shards.writes.Load() != 0 || summary.Repaired != 0 {
		s.t.Errorf("a repair did %+v, with the status %+v", summary, s.status())
	}
}

// expectWhole checks that every shard is sound, by what is recorded and by reading it.
func (s *site) expectWhole() {
	s.t.Helper()
	if status, found := s.status(), s.scrub(ScrubOptions{Deep: true}); status.Defects[0] != status.Stripes || found.DamagedShards+found.UnreachableShards > 0 {
		s.t.Errorf("the defects are %v, and a scrub finds %+v", status.Defects, found)
	}
	s.roundTrip()
}

func TestAGetHealsWhatRepairLeaves(t *testing.T) {
	s := filledSite(t, 12)
	s.lose("003", "004")
	s.expectIdle()
	before := s.status()
	if _, err := s.cat("/src/small"); err != nil || s.roundTrip().HealedShards != 0 || s.status().Defects[0] > before.Defects[0]+1 {
		t.Fatalf("a small read, %v, and one without repair took the defects from %v to %v", err, before.Defects, s.status().Defects)
	}
	if summary := s.get("/src", "out", GetOptions{}); summary.HealedShards == 0 || s.status().DiskLosses != 4 {
		t.Errorf("the get did %+v, leaving %+v", summary, s.status())
	}
	s.expectWhole()
}

func TestAGetHealsWhatItFinds(t *testing.T) {
	for how := range harms {
		s := filledSite(t, 10)
		for _, record := range s.records() {
			s.harm(how, record, 5, 0, 6) // it has to try the parity shard too
		}
		s.get("/src", "out", GetOptions{})
		s.expectWhole()
		if shards := len(s.files("archive/disks")) - 10; shards != 10*len(s.records()) {
			t.Errorf("%s: %d stripes have %d shards on the disks", how, len(s.records()), shards)
		}
	}
}

func TestASmallReadRecordsButDoesNotHeal(t *testing.T) {
	s := newSite(t, stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 512 << 10}, 6)
	s.write("src/f", 2_000_000)
	s.put("src")
	s.harm("missing", s.records()[0], 5, 0)
	s.restart(0, nil)
	_, err := s.Cat(t.Context(), new(strings.Builder), []string{"/src/f"}, CatOptions{Length: new(int64(10))})
	if err != nil || s.shards.bytes.Load() > 5<<16 || s.shards.writes.Load() != 0 || s.status().Defects[1] != 1 {
		t.Errorf("%v; it read %d bytes, and left %v", err, s.shards.bytes.Load(), s.status().Defects)
	}
}

func TestWriteBacksDoNotHoldUpOrFailAGet(t *testing.T) {
	s := filledSite(t, 12)
	s.lose("000", "001")
	delivered, files := make(chan struct{}), 0
	s.shards.beforeWrite = func() error {
		<-delivered
		return store.ErrFull
	}
	summary, err := s.Get(t.Context(), []string{"/src"}, s.at("out"), GetOptions{Watch: report.Watch{OnEvent: func(e report.Event) {
		if e.Kind == report.EventDone {
			if files++; files == 2 {
				close(delivered)
			}
		}
	}}})
	if err != nil || summary.Warnings == 0 || summary.HealedShards != 0 {
		t.Errorf("the get did %+v, %v", summary, err)
	}
	treetest.Same(t, s.at("src"), s.at("out/src"))
}

func TestRepairGoesByTheThresholdWorstFirst(t *testing.T) {
	s := filledSite(t, 10)
	records := s.records()[:5]
	for i, bad := range []int{1, 3, 2, 4, 3} {
		s.harm("flipped", records[i], 9, []int{0, 3, 7, 8}[:bad]...)
	}
	if found := s.scrub(ScrubOptions{}); found.DamagedShards != 13 || s.shards.reads.Load() != 0 || s.status().Due != 3 {
		t.Fatalf("the scrub found %+v in %d reads", found, s.shards.reads.Load())
	}
	planned, order, err := s.tryRepair(RepairOptions{DryRun: true})
	if err != nil || s.shards.reads.Load() != 0 || len(order) != 3 || order[0].Stripe != records[3].ID {
		t.Fatalf("a dry run did %+v, %v", order, err)
	}
	s.shards.beforeRead = func(name store.ShardName) error {
		if name.Stripe == records[0].ID || name.Stripe == records[2].ID {
			t.Errorf("%s was read, below the threshold", name)
		}
		return nil
	}
	if did := s.repaired(RepairOptions{}); did != planned || did.RebuiltShards != 10 {
		t.Errorf("it did %+v, and had planned %+v", did, planned)
	}
	s.shards.beforeRead = nil
	if defects := s.status().Defects; defects[1] != 1 || defects[2] != 1 || s.repaired(RepairOptions{All: true}).RebuiltShards != 3 {
		t.Errorf("below the threshold there were left %v", defects)
	}
	s.expectWhole()
}

func TestDisksThatAreDown(t *testing.T) {
	s := filledSite(t, 10)
	move := func(id, from, to string) {
		must(t, os.Rename(s.at("archive/disks/"+id+from), s.at("archive/disks/"+id+to)))
	}
	move("000", "", ".away")
	move("001", "", ".away")
	s.expectIdle()
	if s.get("/src", "out", GetOptions{}).HealedShards != 0 || s.scrub(ScrubOptions{}).UnreachableShards == 0 {
		t.Error("shards that are merely down were taken for defects")
	}
	move("000", ".away", "")
	move("001", ".away", "")
	s.expectIdle()
	s.expectWhole()

	for _, id := range []string{"000", "001", "002"} {
		move(id, "", ".away")
	}
	s.restart(0, nil)
	if _, order, err := s.tryRepair(RepairOptions{}); err != nil || len(order) == 0 || order[0].Reason != lazyrepair.AtRisk || s.status().Margin != 4 {
		t.Errorf("with the margin at risk, a repair did %+v, %v", order, err)
	}
	s.expectIdle()

	// The shards have had to double up, and spread out again when they can.
	for _, id := range []string{"000", "001", "002"} {
		move(id, ".away", "")
	}
	s.restart(0, nil)
	if did := s.repaired(RepairOptions{}); did.RebuiltShards != 0 || did.BytesRead != did.BytesWritten || s.status().DiskLosses != 4 {
		t.Errorf("a repair did %+v, leaving %+v", did, s.status())
	}
	s.expectIdle()
	s.expectWhole()
}

func TestOneHostFromLoss(t *testing.T) {
	s := newSite(t, roomy, 1)
	for host := range 4 {
		s.addDisks(AddOptions{Count: 4, Host: fmt.Sprint("h", host)})
	}
	s.lose("000")
	s.write("src/f", 400_000)
	s.put("src")
	record := s.records()[0] // with three shards on a host at most
	s.harm("missing", record, 9, 0)
	s.scrub(ScrubOptions{})
	s.expectIdle()

	disks, err := s.stripes.Disks(t.Context())
	must(t, err)
	onSameHost := slices.IndexFunc(record.Shards[1:], func(shard catalog.Shard) bool { return disks.Holder(shard).Host == disks.Holder(record.Shards[0]).Host })
	s.harm("missing", record, 9, onSameHost+1)
	s.scrub(ScrubOptions{})
	if _, order, err := s.tryRepair(RepairOptions{}); err != nil || len(order) != 1 || order[0].Reason != lazyrepair.AtRisk || s.status().HostLosses != 1 {
		t.Errorf("with two defects, a repair did %+v, %v", order, err)
	}
}

func TestDrain(t *testing.T) {
	s := filledSite(t, 12)
	for _, record := range s.records()[:2] { // shards that cannot simply be copied
		if i := slices.IndexFunc(record.Shards, func(shard catalog.Shard) bool { return shard.Disk == "002" || shard.Disk == "005" }); i >= 0 {
			s.harm("flipped", record, i, i)
		}
	}
	_, err := s.DrainDisks(t.Context(), []string{"2", "005"}, DrainOptions{})
	must(t, err)
	s.write("src/later", 500_000)
	s.put("src")
	if left := append(s.files("archive/disks/002"), s.files("archive/disks/005")...); len(left) != 2 || s.status().DiskLosses != 4 {
		t.Errorf("the disks still have %q, and the status is %+v", left, s.status())
	}
	s.lose("002", "005")
	s.expectWhole()
}

func TestBeyondRepair(t *testing.T) {
	for _, how := range []string{"missing", "flipped", "forged"} {
		s := newSite(t, roomy, 10)
		s.write("src/doomed", 300_000)
		s.put("src")
		record := s.records()[0]
		s.write("src/safe", 300_000)
		s.put("src")
		s.harm(how, record, 9, 0, 1, 2, 3, 4)
		_, err := s.Scrub(t.Context(), ScrubOptions{Watch: s.watch(), Deep: how == "forged"})
		s.expect(ErrLost, err)
		s.restart(0, nil)
		shards := treetest.Survey(t, s.at("archive/disks"))
		did, _, err := s.tryRepair(RepairOptions{})
		s.expect(ErrLost, err)
		if named := s.saw(report.EventFailed); did.Lost != 1 || !slices.Equal(named, []string{".", "doomed"}) || !reflect.DeepEqual(shards, treetest.Survey(t, s.at("archive/disks"))) {
			t.Errorf("%s: the repair did %+v, and named %q", how, did, named)
		}
	}
}

func TestScrub(t *testing.T) {
	s := filledSite(t, 10)
	records := s.records()
	for i, how := range []string{"missing", "truncated", "header", "swapped", "forged"} {
		s.harm(how, records[i], 9, 7)
	}
	if shallow, deep := s.scrub(ScrubOptions{}), s.scrub(ScrubOptions{Deep: true}); shallow.DamagedShards != 4 || deep.DamagedShards != 5 {
		t.Errorf("a scrub finds %+v, and a deep one %+v", shallow, deep)
	}
	if s.scrub(ScrubOptions{}); s.status().Defects[1] != 5 || s.status().Scrubbed.IsZero() {
		t.Errorf("a forged shard was taken for sound again: %+v", s.status())
	}

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	first, err := s.Scrub(ctx, ScrubOptions{Rate: 1 << 40, Watch: report.Watch{OnEvent: func(report.Event) { stop() }}})
	s.expect(ErrUnavailable, err)
	s.restart(0, nil)
	if rest := s.scrub(ScrubOptions{}); first.Stripes != 1 || rest.Resumed.IsZero() || rest.Stripes != int64(len(records)-1) {
		t.Errorf("of %d stripes, a scrub checked %+v and then %+v", len(records), first, rest)
	}
}

func TestCoordinatorsShareAndTakeOver(t *testing.T) {
	s := filledSite(t, 14)
	s.lose("000", "001", "002", "003")
	due := s.repaired(RepairOptions{All: true, DryRun: true}).Repaired

	// The first stops dead, with its leases taken and its shards about to be written.
	var dead atomic.Bool
	stuck, wake := make(chan struct{}), make(chan struct{})
	first := s.another(0, func(int, string) error {
		if dead.Load() {
			<-wake
		}
		return nil
	})
	first.shards.beforeWrite = func() error {
		if !dead.Swap(true) {
			close(stuck)
		}
		return nil
	}
	late := make(chan RepairSummary)
	go func() {
		summary, err := first.Repair(t.Context(), RepairOptions{All: true})
		if err = errors.Join(err, first.Close()); err != nil {
			t.Error(err)
		}
		late <- summary
	}()
	<-stuck
	if did := s.repaired(RepairOptions{All: true}); did.Repaired != due {
		t.Errorf("the second repaired %d of %d", did.Repaired, due)
	}
	close(wake)
	if did := <-late; did.Repaired != 0 || len(s.files("archive/disks"))-10 != 10*len(s.records()) {
		t.Errorf("on waking, the first did %+v, and left %d files on the disks", did, len(s.files("archive/disks")))
	}
	s.expectWhole()

	// One that is alive keeps its stripe.
	id := catalog.ID(s.records()[0].ID)
	release, err := s.catalog.TakeLease(t.Context(), id, time.Hour)
	must(t, err)
	defer release()
	if again, err := s.catalog.TakeLease(t.Context(), id, time.Hour); again != nil || err != nil {
		t.Errorf("a second claim was granted, or failed: %v", err)
	}
}

func TestARepairPausedAtEveryStepWhileGCRuns(t *testing.T) {
	st := newStage(t)
	st.eachStep(t, func(s *site, step int) bool {
		s.harm("missing", s.records()[0], 1, 0)
		s.scrub(ScrubOptions{})
		s.addDisks(AddOptions{Count: 2})
		drain := func(ctx context.Context, s *site) error {
			_, err := s.DrainDisks(ctx, []string{"1"}, DrainOptions{})
			return err
		}
		reached, err := s.paused(step, drain, func() { s.collect(CollectOptions{Unclaimed: true}) })
		must(t, err)
		s.repaired(RepairOptions{All: true})
		if found := s.scrub(ScrubOptions{}); found.DamagedShards != 0 {
			t.Errorf("a scrub finds %+v", found)
		}
		return reached
	})
}

func TestAReadOutlivesTheMoveOfItsShards(t *testing.T) {
	s := filledSite(t, 10)
	s.addDisks(AddOptions{Count: 10})
	mover := s.another(0, nil)
	defer mover.Close()
	var once sync.Once
	s.shards.beforeRead = func(store.ShardName) (err error) {
		once.Do(func() { _, err = mover.DrainDisks(t.Context(), strings.Fields("0 1 2 3 4 5 6 7 8 9"), DrainOptions{}) })
		return err
	}
	if summary := s.roundTrip(); summary.DamagedShards != 0 || s.status().Disks[0].Shards != 0 {
		t.Errorf("the get did %+v", summary)
	}
	s.expectWhole()
}

func TestThreeRoundsOfTwentyDisks(t *testing.T) {
	s := newSite(t, stripe.Geometry{DataShards: 120, ParityShards: 24, ShardSize: 4096}, 210)
	s.write("src/f", 1_500_000)
	s.put("src")
	for round := range 3 {
		var ids []string
		for i := range 20 {
			ids = append(ids, fmt.Sprintf("%03d", 10*i+round))
		}
		s.lose(ids...)
		s.repaired(RepairOptions{All: true})
	}
	if s.expectWhole(); s.status().DiskLosses != 24 {
		t.Errorf("the status is %+v", s.status())
	}
}
