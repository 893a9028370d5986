package catalog

import (
	"testing"
	"time"

	"nlda/internal/catalog/daemonstore"
	"nlda/internal/store"
)

func TestOneDaemonReportsAtATime(t *testing.T) {
	f, a, b := newFixture(t), NewID(), NewID()
	for i, step := range []struct {
		daemon ID
		term   time.Duration
		want   bool
	}{
		{a, time.Hour, true}, {b, time.Hour, false}, {a, time.Hour, true},
		{b, -time.Hour, false}, // it cannot give up what is another's
		{b, time.Hour, false},
		{a, -time.Hour, true}, {b, time.Hour, true}, {a, time.Hour, false},
		{b, 1000 * time.Hour, true}, {a, time.Hour, true}, // a wrong clock keeps nobody out
	} {
		if got, err := f.Daemons().ElectReporter(t.Context(), step.daemon, time.Now().Add(step.term)); got != step.want || err != nil {
			t.Fatalf("step %d: %v, %v", i, got, err)
		}
	}
}

func TestASlowSweepDoesNotReplaceANewerOne(t *testing.T) {
	f := newFixture(t)
	for _, step := range []struct{ began, ended, want int64 }{
		{10, 20, 10}, {5, 30, 10}, {40, 50, 40},
		{9000, 9001, 9000}, {60, 70, 60}, // one from a wrong clock does not stay
	} {
		must(t, f.Daemons().SaveSweep(t.Context(), &daemonstore.Sweep{Began: step.began, Ended: step.ended}))
		if got, err := f.Daemons().LastSweep(t.Context()); err != nil || got.Began != step.want {
			t.Fatalf("after %+v: %+v, %v", step, got, err)
		}
	}
	_, err := f.apply(t.Context(), store.Batch{Partition: "monitor", Set: []store.Row{{Key: []byte("sweep"), Value: []byte("rot")}}})
	must(t, err)
	if got, err := f.Daemons().LastSweep(t.Context()); got != nil || err != nil {
		t.Errorf("a damaged sweep reads as %+v, %v", got, err)
	}
}
