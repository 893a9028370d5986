package durability

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"

	"nlda/fta"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/stripe"
)

// An archive draws its own random numbers, so it is one more trial, and must lie within five deviations of the others.
func TestTrafficIsThatOfARealArchive(t *testing.T) {
	const stripes, trials = 50, 32
	s := Site{
		Disks: 13, Hosts: 1, DiskSize: 1 << 30, Tenancy: sim.Year, DataShards: 6, ParityShards: 4, ShardSize: 4 << 10,
		Failures: Failures{Model: Counted, Count: 6}, OutageTime: sim.Hour, RepairBandwidth: 1 << 30, SweepTime: sim.Hour,
	}
	s.Data = config.Size(stripes * s.layout().Capacity())
	for _, policy := range []Policy{Eager, Lazy} {
		predicted, _ := outcome(t, s, policy, trials, stripes)
		did := replay(t, s, policy)
		for name, c := range map[string]struct {
			got  int64
			want Estimate
		}{"repairs": {did.Repaired, predicted.Repairs}, "read": {did.BytesRead, predicted.BytesRead}, "written": {did.BytesWritten, predicted.BytesWritten}} {
			got := float64(c.got) * stripes / float64(did.Stripes)
			deviation := (c.want.High - c.want.Value) / 2 * math.Sqrt(trials)
			t.Logf("%s, %s: %.0f, predicted %.0f ± %.0f", policy, name, got, c.want.Value, deviation)
			// The archive's last stripe is short.
			if math.Abs(got-c.want.Value) > 5*deviation+c.want.Value/stripes || deviation > c.want.Value/15 {
				t.Fail()
			}
		}
	}
}

// replay loses and replaces disks of a local archive as a trial does, with a repair after each, and adds those up.
func replay(t *testing.T, s Site, policy Policy) (total fta.RepairSummary) {
	ctx, dir := t.Context(), treetest.QuickDir(t)
	geometry := stripe.Geometry{DataShards: s.DataShards, ParityShards: s.ParityShards, ShardSize: int(s.ShardSize)}
	created, err := fta.Init(ctx, fta.InitOptions{Dir: filepath.Join(dir, "archive"), Disks: s.Disks, Geometry: geometry})
	must(t, err)
	with := func(do func(*fta.Archive) error) {
		archive, err := fta.Open(ctx, created.Config)
		must(t, err)
		must(t, errors.Join(do(archive), archive.Close()))
	}
	source := filepath.Join(dir, "data")
	treetest.Write(t, source, treetest.Bytes("data", int(s.Data)))
	with(func(a *fta.Archive) error {
		_, err := a.Put(ctx, []string{source}, "/", fta.PutOptions{})
		return err
	})
	for _, f := range s.drawFailures(sim.Rand(1, forEvents, 0)) {
		id := fmt.Sprintf("%03d", f.disk)
		must(t, os.RemoveAll(filepath.Join(dir, "archive", "disks", id)))
		with(func(a *fta.Archive) error {
			_, loseErr := a.LoseDisks(ctx, []string{id}, fta.LoseOptions{})
			_, addErr := a.AddDisks(ctx, fta.AddOptions{})
			return errors.Join(loseErr, addErr)
		})
		with(func(a *fta.Archive) error {
			did, err := a.Repair(ctx, fta.RepairOptions{All: policy == Eager})
			total.Stripes, total.Repaired = did.Stripes, total.Repaired+did.Repaired
			total.BytesRead, total.BytesWritten = total.BytesRead+did.BytesRead, total.BytesWritten+did.BytesWritten
			return err
		})
	}
	return total
}
