package daemonstore

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"nlda/internal/store"
)

func TestOutcomesKeepTheLastSuccess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, failure := newStore(), errors.New("it failed")
		var succeeded time.Time
		for i, step := range []struct {
			err             error
			stopped, failed bool
		}{{failure, false, true}, {nil, false, false}, {failure, true, false}, {failure, false, true}, {nil, false, false}} {
			time.Sleep(time.Hour)
			ctx, stop := context.WithCancel(t.Context())
			ran, _ := s.RunIfDue(ctx, "gc", time.Minute, time.Minute, func() error {
				if step.stopped {
					stop()
				}
				return step.err
			})
			stop()
			if step.err == nil {
				succeeded = time.Now()
			}
			all, err := s.Outcomes(t.Context())
			if got := all.Tasks["gc"]; !ran || err != nil || got.Failed != step.failed || !got.Succeeded.Equal(succeeded) || !all.Snapshot.IsZero() {
				t.Fatalf("step %d: %+v, %v", i, all, err)
			}
		}

		s.NoteSnapshot(t.Context(), succeeded)
		rotten := store.Batch{Partition: outcomePartition, Set: []store.Row{{Key: []byte("task/gc"), Value: []byte("rotten")}}}
		if _, err := s.rows.Apply(t.Context(), rotten); err != nil {
			t.Fatal(err)
		}
		if all, err := s.Outcomes(t.Context()); err != nil || len(all.Tasks) > 0 || !all.Snapshot.Equal(succeeded) {
			t.Errorf("with a damaged row: %+v, %v", all, err)
		}
	})
}
