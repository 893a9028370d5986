package fta

import (
	"bytes"
	"context"
	"errors"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/stripe"
)

// idleDecoder encodes, but only pretends to decode.
type idleDecoder struct{ stripe.Codec }

func (idleDecoder) Decode(*stripe.Buffer, *cryptex.StripeKey, []stripe.ShardSet, []stripe.ShardSet) ([]int, error) {
	return nil, nil
}

func TestBenchCodecGivesNoFigureForWrongWork(t *testing.T) {
	runs := []codecRun{{Codec: idleDecoder{stripe.CPU()}, cores: runtime.GOMAXPROCS(0)}}
	if _, err := benchGeometry(t.Context(), small, runs, BenchCodecOptions{}); err == nil || !strings.Contains(err.Error(), "does not give back") {
		t.Errorf("got %v", err)
	}
}

func TestBenchStoreCleansUpWhenStopped(t *testing.T) {
	s := newSite(t, small, 6)
	ctx, cancel := context.WithCancel(t.Context())
	s.shards.beforeWrite = func() error { cancel(); return nil }
	_, err := s.BenchStore(ctx, 4<<20, s.watch())
	s.expect(ErrUnavailable, err)
	check, err := s.Check(t.Context(), report.Watch{})
	if err != nil || s.shards.writes.Load() == 0 || len(s.records()) > 0 || check.UnclaimedBytes > 0 {
		t.Errorf("%d writes left %d records, and %+v, %v", s.shards.writes.Load(), len(s.records()), check, err)
	}
}

func TestWhatAKilledBenchStoreLeavesIsGarbage(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/file", 100_000)
	s.put("src")
	kept := s.records()[0]
	if err := s.stripes.Scrap(t.Context(), kept.ID, catalog.NewID()); err == nil {
		t.Error("another writer's stripe is scrapped")
	}
	var killed atomic.Bool
	s.restart(0, func(int, string) error {
		if killed.Load() {
			return errors.New("killed")
		}
		return nil
	})
	s.shards.beforeRead = func(store.ShardName) error { killed.Store(true); return nil }
	if _, err := s.BenchStore(t.Context(), 1, s.watch()); err == nil || !strings.Contains(err.Error(), "fta admin gc") {
		t.Fatalf("got %v", err)
	}

	must(t, errors.Join(s.Close(), os.RemoveAll(s.at("archive/catalog"))))
	rebuilt, err := RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})
	s.Archive = nil
	s.restart(0, nil)
	collected, gcErr := s.Collect(t.Context(), CollectOptions{})
	if err = errors.Join(err, gcErr); err != nil || rebuilt.Stripes != 2 || rebuilt.Files != 1 || collected.FreedStripes != 1 {
		t.Errorf("%+v, %+v, %v", rebuilt, collected, err)
	}
	if data, err := s.cat("/src/file"); err != nil || !bytes.Equal(data, s.read("src/file")) {
		t.Errorf("the file that was there: %v", err)
	}
}
