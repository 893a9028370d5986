package daemonstore

import (
	"context"
	"slices"
	"testing"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store/memstore"
)

func newStore() *Store {
	return New(rowstore.Store{Table: memstore.NewTable(10), Ring: cryptex.NewKeyring()})
}

func TestASharedTaskHasOneLeaderAndIsDueWhileUnfinished(t *testing.T) {
	s, ctx := newStore(), t.Context()
	var roles []string
	poll := func(lead func() error) {
		t.Helper()
		role := "idle"
		ran, err := s.RunShared(ctx, "task", time.Hour, time.Minute, func(leads bool) error {
			if role = "helps"; !leads {
				return nil
			}
			role = "leads"
			return lead()
		})
		if err != nil || ran == (role == "idle") {
			t.Fatalf("%s, and ran is %v: %v", role, ran, err)
		}
		roles = append(roles, role)
	}
	join := func() (*pass.Pass, error) {
		return pass.New(s.rows).Join(ctx, "task", func() (pass.Plan, error) { return pass.Plan{Units: 1}, nil })
	}
	poll(func() error {
		poll(nil) // there is no pass to help with yet
		_, err := join()
		poll(nil)
		return err
	})
	poll(func() error {
		p, err := join()
		if err != nil {
			return err
		}
		return p.Work(ctx, time.Minute, func(context.Context, *pass.Unit) ([]byte, error) { return nil, nil })
	})
	poll(nil)
	if want := []string{"idle", "helps", "leads", "leads", "idle"}; !slices.Equal(roles, want) {
		t.Errorf("got %v, want %v", roles, want)
	}
}
