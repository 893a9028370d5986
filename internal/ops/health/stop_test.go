package health_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/health"
	"nlda/internal/ops/setup"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/stripe"
)

// A large archive answers from its census. The answer must be that of a reading of every record, whatever has happened to the disks
// since the census was taken.
func TestCheckStopOnALargeArchive(t *testing.T) {
	if testing.Short() {
		t.Skip("it makes 10,000 stripe records")
	}
	t.Parallel()
	const data, parity, floor, hosts = 4, 8, 2, 6
	s, rng := archivetest.NewQuick(t, stripe.Geometry{DataShards: data, ParityShards: parity, ShardSize: 16 << 10}, 4), rand.New(rand.NewPCG(1, 1))
	for host := 1; host < hosts; host++ {
		s.AddDisks(setup.AddOptions{Count: 4, Host: fmt.Sprint("host", host)})
	}
	s.Write("file", 60_000)
	s.Put("file")
	model := s.Records()[0]
	disks, err := s.Stripes().Disks(t.Context())
	treetest.Must(t, err)
	all := disks.All()
	add := func(defects int) {
		record := &catalog.Stripe{ID: stripe.NewID(), State: catalog.Live, Key: model.Key, DataShards: data, BlockSize: model.BlockSize, Rows: model.Rows}
		for i, id := range placement.Choose(rng, all, nil, data+parity) {
			record.Shards = append(record.Shards, catalog.Shard{Disk: id, Defective: i < defects})
		}
		s.Expect(nil, s.Catalog().SaveStripe(t.Context(), record))
	}
	for range 10_000 {
		add(rng.IntN(2))
	}
	s.Status()

	calls := 0
	s.Restart(0, func(int, string) error { calls++; return nil })
	check := func(ids ...string) health.StopCheck {
		calls = 0
		got, err := health.CheckStop(t.Context(), s.Handle, health.DiskChoice{IDs: ids})
		treetest.Must(t, err)
		return got
	}
	if got := check("004", "005", "006", "007"); !got.OK || got.Margin != 5 || !got.Rough || calls > 100 {
		t.Errorf("stopping a host gives %+v, in %d calls to the stores", got, calls)
	}

	answers := map[bool]int{}
	for round := range 12 {
		id := string(all[rng.IntN(len(all))].ID)
		switch there, away := s.At("archive/disks/"+id), s.At("away"+id); {
		case round == 6:
			s.Expect(nil, archivetest.Err(health.LoseDisks(t.Context(), s.Handle, []string{id}, health.LoseOptions{})))
		case round%4 == 3:
			s.Expect(nil, health.RefreshCensus(t.Context(), s.Handle))
		case round%4 == 1 && os.Rename(there, away) == nil:
			s.Restart(0, nil)
		}
		add(rng.IntN(4))
		disks, err := s.Stripes().Disks(t.Context())
		treetest.Must(t, err)
		records := s.Records()
		for range 4 {
			var ids []string
			for _, i := range rng.Perm(len(all))[:1+rng.IntN(5)] {
				ids = append(ids, string(all[i].ID))
			}
			least := math.MaxInt
			for _, record := range records {
				left := slices.DeleteFunc(disks.Health(record).Sound, func(d store.Disk) bool { return slices.Contains(ids, string(d.ID)) })
				least = min(least, len(left)-data)
			}
			got := check(ids...)
			if answers[got.OK]++; got.OK != (least >= floor) || got.OK && got.Margin > least || !got.OK && got.Margin < least {
				t.Errorf("in round %d, stopping %q leaves a margin of %d, and the check says %+v", round, ids, least, got)
			}
		}
		s.Expect(nil, s.Census().Check(t.Context()))
	}
	if answers[true] < 5 || answers[false] < 5 {
		t.Errorf("the answers are too one-sided: %v", answers)
	}
}
