package speed_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/check"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/speed"
	"nlda/internal/store"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestBenchStoreCleansUpWhenStopped(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	ctx, cancel := context.WithCancel(t.Context())
	s.Shards.BeforeWrite = func() error { cancel(); return nil }
	_, err := speed.Store(ctx, s.Handle, 4<<20, s.Watch())
	s.Expect(fault.Unavailable, err)
	check, err := check.Run(t.Context(), s.Handle, report.Watch{})
	if err != nil || s.Shards.Writes.Load() == 0 || len(s.Records()) > 0 || check.UnclaimedBytes > 0 {
		t.Errorf("%d writes left %d records, and %+v, %v", s.Shards.Writes.Load(), len(s.Records()), check, err)
	}
}

func TestWhatAKilledBenchStoreLeavesIsGarbage(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/file", 100_000)
	s.Put("src")
	kept := s.Records()[0]
	if err := s.Stripes().Scrap(t.Context(), kept.ID, catalog.NewID()); err == nil {
		t.Error("another writer's stripe is scrapped")
	}
	var killed atomic.Bool
	s.Restart(0, func(int, string) error {
		if killed.Load() {
			return errors.New("killed")
		}
		return nil
	})
	s.Shards.BeforeRead = func(store.ShardName) error { killed.Store(true); return nil }
	if _, err := speed.Store(t.Context(), s.Handle, 1, s.Watch()); err == nil || !strings.Contains(err.Error(), "fta admin gc") {
		t.Fatalf("got %v", err)
	}

	treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
	rebuilt, err := s.Rebuild(rebuild.Options{})
	s.Restart(0, nil)
	collected, gcErr := gc.Collect(t.Context(), s.Handle, gc.Options{})
	if err = errors.Join(err, gcErr); err != nil || rebuilt.Stripes != 2 || rebuilt.Files != 1 || collected.FreedStripes != 1 {
		t.Errorf("%+v, %+v, %v", rebuilt, collected, err)
	}
	if data, err := s.Cat("/src/file"); err != nil || !bytes.Equal(data, s.Read("src/file")) {
		t.Errorf("the file that was there: %v", err)
	}
}
