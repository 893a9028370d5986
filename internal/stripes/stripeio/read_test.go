package stripeio_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/dev/stripetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

func TestMain(m *testing.M) { treetest.Main(m) }

var (
	layout = stripetest.Layout
	must   = treetest.Must
)

// part returns the request for n bytes of a stripe's stream.
func part(record *catalog.Stripe, offset, n int) stripeio.Request {
	want := make([]stripe.ShardSet, layout.Rows)
	layout.Mark(want, offset, n)
	return stripeio.Request{Record: record, Want: want}
}

func thorough(record *catalog.Stripe) stripeio.Request {
	request := stripeio.Whole(record)
	request.Thorough = true
	return request
}

// shardsOf splits problems into the shards that are defective and those that are only unreachable.
func shardsOf(problems []stripeio.Problem) (defective, unreachable []int) {
	for _, p := range problems {
		if p.Defect {
			defective = append(defective, p.Shard)
		} else {
			unreachable = append(unreachable, p.Shard)
		}
	}
	return defective, unreachable
}

func TestAReadFetchesNoMoreThanItNeeds(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Forbid(func(_ stripetest.Op, name store.ShardName) bool { return int(name.Index) >= layout.DataShards })
	if result, _ := a.ReadBack(stripeio.Whole(record)); len(result.Problems) > 0 || result.Bytes != int64(layout.DataShards*layout.ShardSize()) {
		t.Errorf("a whole read fetched %d bytes, with the problems %v", result.Bytes, result.Problems)
	}
	a.SetHook(nil)

	offset := 3*layout.CellSize() + 7 // in the second block of shard 1
	readPart := func(blocks int) {
		t.Helper()
		result, buf := a.Read(part(record, offset, 100))
		must(t, result.Err(offset, 100))
		if got := slices.Concat(buf.Spans(nil, offset, 100)...); !bytes.Equal(got, stripetest.Stream(record.ID)[offset:][:100]) {
			t.Errorf("read %q", got)
		}
		if whole, _ := result.Whole(); whole || result.Bytes != int64(blocks*layout.BlockSize) {
			t.Errorf("fetched %d bytes, want %d blocks; whole: %v", result.Bytes, blocks, whole)
		}
	}
	readPart(1)
	a.Remove(record, 1)
	readPart(layout.DataShards)
}

func TestReconstructionUpToTheParity(t *testing.T) {
	for _, c := range []struct {
		name          string
		missing, down []int
		want          error
	}{
		{name: "all data missing", missing: []int{0, 1, 2, 3}},
		{name: "data and parity missing", missing: []int{1, 4, 5, 6}},
		{name: "missing and down", missing: []int{0, 4}, down: []int{1, 5}},
		{name: "one too many missing", missing: []int{1, 2, 3, 4, 5}, want: fault.Lost},
		{name: "one too many, but it is only down", missing: []int{1, 2, 3, 4}, down: []int{5}, want: fault.Unavailable},
	} {
		t.Run(c.name, func(t *testing.T) {
			a := stripetest.New(t, 8)
			record := a.Write(1)
			a.Remove(record, c.missing...)
			a.Unmount(stripetest.DisksOf(record, c.down...)...)
			if c.want == nil {
				a.ReadBack(stripeio.Whole(record))
			} else {
				result, _ := a.Read(stripeio.Whole(record))
				if whole, err := result.Whole(); whole || fault.KindOf(err) != fault.KindOf(c.want) {
					t.Errorf("whole: %v, error: %v, want %v", whole, err, c.want)
				}
				if err := result.Err(0, layout.Rows*layout.CellSize()); err != nil {
					t.Errorf("the cells of the sound shard 0: %v", err)
				}
			}
			if got := a.Defects(record.ID); !slices.Equal(got, c.missing) {
				t.Errorf("recorded defects %v, want %v", got, c.missing)
			}
		})
	}
}

func TestDamageCountsByRow(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	for index := range 6 { // more shards than the parity, but only three blocks of each row
		a.Corrupt(record, index, index%2)
	}
	a.ReadBack(stripeio.Whole(record))
}

func TestDamagedShardsAreFoundAndRecorded(t *testing.T) {
	a := stripetest.New(t, 8)
	other, n := a.Write(0), byte(0)
	for name, damage := range map[string]func(*catalog.Stripe){
		"missing":           func(r *catalog.Stripe) { a.Remove(r, 2) },
		"corrupt":           func(r *catalog.Stripe) { a.Corrupt(r, 2, 1) },
		"forged":            func(r *catalog.Stripe) { a.Forge(r, 2, 1) },
		"cut short":         func(r *catalog.Stripe) { a.Overwrite(r, 2, a.Shard(r, 2)[:layout.ShardSize()-1]) },
		"another shard":     func(r *catalog.Stripe) { a.Overwrite(r, 2, a.Shard(r, 3)) },
		"of another stripe": func(r *catalog.Stripe) { a.Overwrite(r, 2, a.Shard(other, 2)) },
	} {
		n++
		record := a.Write(n)
		damage(record)
		result, _ := a.ReadBack(stripeio.Whole(record))
		if found, _ := shardsOf(result.Problems); !slices.Equal(found, []int{2}) || !slices.Equal(a.Defects(record.ID), found) {
			t.Errorf("%s: problems %v, recorded defects %v", name, result.Problems, a.Defects(record.ID))
		}
	}
}

func TestInspectFindsCorruptionAndOnlyAThoroughReadFindsForgery(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Remove(record, 0)
	a.Corrupt(record, 5, 1)
	a.Forge(record, 6, 0)
	a.Update(record.ID, func(now *catalog.Stripe) { now.Shards[1].Defective = true }) // although it is sound
	a.Unmount(record.Shards[7].Disk)

	a.Forbid(func(op stripetest.Op, _ store.ShardName) bool { return op != stripetest.OpChecksums })
	found, err := a.Inspect(t.Context(), a.Record(record.ID))
	must(t, err)
	defective, unreachable := shardsOf(found.Problems)
	if !slices.Equal(defective, []int{0, 5}) || !slices.Equal(unreachable, []int{7}) || !slices.Equal(found.Doubted, []int{1}) {
		t.Errorf("Inspect found %v, and doubts %v", found.Problems, found.Doubted)
	}
	if got := a.Defects(record.ID); !slices.Equal(got, []int{0, 1, 5}) {
		t.Errorf("recorded defects after Inspect: %v", got)
	}

	a.SetHook(nil)
	a.ReadBack(thorough(a.Record(record.ID)))
	if got := a.Defects(record.ID); !slices.Equal(got, []int{0, 5, 6}) {
		t.Errorf("recorded defects after a thorough read: %v", got)
	}
}

func TestWidenTakesTheWholeStripeOnlyIfThatIsCheapAndUseful(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	widens := func(n int) bool {
		request := part(a.Record(record.ID), 0, n)
		request.Widen = true
		result, _ := a.Read(request)
		whole, _ := result.Whole()
		return whole
	}
	if widens(layout.Capacity() * 3 / 4) {
		t.Error("the read of a sound stripe was widened")
	}
	a.Lose(record, 7)
	if small, half := widens(1), widens(layout.Capacity()/2); small || !half {
		t.Errorf("with a defect, a small read was widened: %v, and a read of half: %v", small, half)
	}
}

func TestAReadDoesWithoutADiskThatHangs(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Hedge = time.Millisecond
	a.SetHook(func(ctx context.Context, _ stripetest.Op, _ store.DiskID, name store.ShardName) error {
		if name.Index == 2 {
			<-ctx.Done()
		}
		return ctx.Err()
	})
	a.ReadBack(stripeio.Whole(record))
	if got := a.Defects(record.ID); len(got) > 0 {
		t.Errorf("slow shards were recorded as defects: %v", got)
	}
}

func TestAReadWithAnOldRecord(t *testing.T) {
	a := stripetest.New(t, 12)
	old, shards := a.Write(1), map[int][]byte{}
	for index := range layout.ParityShards + 1 {
		shards[index] = a.Shard(old, index)
	}
	must(t, a.Replace(t.Context(), old, shards))
	if result, _ := a.ReadBack(stripeio.Whole(old)); len(result.Problems) > 0 || len(a.Defects(old.ID)) > 0 {
		t.Errorf("shards that have moved gave the problems %v, and the defects %v", result.Problems, a.Defects(old.ID))
	}

	must(t, a.Scrap(t.Context(), old.ID, stripetest.Writer))
	if _, err := a.IO.Read(t.Context(), stripeio.Whole(old), stripetest.NewBuffer()); !errors.Is(err, catalog.ErrNoStripe) {
		t.Errorf("the read of a stripe that has been freed: %v", err)
	}
}

func TestHealthFollowsTheRecordAndProbeTheDisks(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Lose(record, 0)
	a.Remove(record, 1) // which the record does not show
	a.Unmount(record.Shards[2].Disk)
	must(t, a.Mark(t.Context(), stripetest.DisksOf(record, 3), catalog.Lost))
	must(t, a.Mark(t.Context(), stripetest.DisksOf(record, 4), catalog.Draining))
	record = a.Record(record.ID)
	disks, err := a.Disks(t.Context())
	must(t, err)
	if h := disks.Health(record); h.Defects != 2 || h.Margin != 1 {
		t.Errorf("%d defects and a margin of %d, want 2 and 1", h.Defects, h.Margin)
	}
	if margin, err := a.Probe(t.Context(), record); err != nil || margin != 0 {
		t.Errorf("Probe: %d, %v", margin, err)
	}
}
