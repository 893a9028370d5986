package keys_test

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/rebuild"
)

// newRotated returns an archive that counts as large, all of which an old key seals. It has files of about a stripe, trash and, if
// withLarge is set, a file of many pieces with two names.
func newRotated(t *testing.T, withLarge bool) *archivetest.Site {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range 24 {
		s.Write(fmt.Sprintf("src/d%d/f%d", i%3, i), 3000*i)
	}
	if withLarge {
		s.Write("src/large", 900_000)
		treetest.Must(t, os.Link(s.At("src/large"), s.At("src/d1/link")))
	}
	s.Write("gone", 60_000)
	s.Put("src")
	s.Put("gone")
	s.Remove("/gone")
	s.Collect(gc.Options{})
	s.NextSmallArchive = 4
	s.Rotate()
	return s
}

func reseal(ctx context.Context, s *archivetest.Site) error {
	return archivetest.Err(keys.Reseal(ctx, s.Handle, report.Watch{}))
}

// expectResealed retires the old key, and checks that the shards alone still give every file.
func expectResealed(s *archivetest.Site, want map[string]string) {
	s.T.Helper()
	s.Expect(nil, keys.Retire(s.T.Context(), s.Handle, s.Stripes().Ring.Keys()[0].String(), keys.Options{}))
	s.Restart(0, nil)
	s.ExpectContents(want)
	s.LoseCatalog(rebuild.Options{}, nil)
	s.ExpectContents(want)
	if trash := s.Trash(); len(trash) != 1 {
		s.T.Errorf("the trash has %v", trash)
	}
}

func oldStripes(s *archivetest.Site) (n int) {
	for _, record := range s.Records() {
		if record.Holds() && record.Key != s.Stripes().Ring.Current() {
			n++
		}
	}
	return n
}

func TestAResealFreesRoomAsItGoes(t *testing.T) {
	t.Parallel()
	s := newRotated(t, false)
	want, before := s.Contents(), s.ShardBytes()
	var mu sync.Mutex
	var most int64
	other := s.Another(0, func(step int, _ string) error {
		if mu.Lock(); step%50 == 0 {
			most = max(most, s.ShardBytes())
		}
		mu.Unlock()
		return nil
	})
	defer other.Close()
	done, err := keys.Reseal(t.Context(), other.Handle, report.Watch{})
	if s.Expect(nil, err); most > before*7/4 || done.Stripes < 15 || done.Rows == 0 {
		t.Errorf("%d bytes grew to %d, for %+v", before, most, done)
	}
	expectResealed(s, want)
}

func TestResealsThatRunAtOnceAllSucceedAndKeepLinksTogether(t *testing.T) {
	t.Parallel()
	s := newRotated(t, true)
	want, before := s.Contents(), s.ShardBytes()
	s.NextLeaseTerm = time.Minute
	var all sync.WaitGroup
	for seed := range 3 {
		other := s.Another(seed, nil)
		all.Go(func() {
			defer other.Close()
			if err := reseal(t.Context(), other); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	s.Restart(0, nil)
	if after := s.ShardBytes(); after > before*5/4 {
		t.Errorf("%d bytes grew to %d", before, after)
	}
	expectResealed(s, want)
}

// stopHalfWay runs a reseal until about half of the old stripes are gone.
func stopHalfWay(s *archivetest.Site) {
	ctx, stop := context.WithCancel(s.T.Context())
	defer stop()
	half := oldStripes(s) / 2
	other := s.Another(0, func(step int, _ string) error {
		if step%50 == 0 && oldStripes(s) <= half {
			stop()
		}
		return nil
	})
	defer other.Close()
	s.Expect(fault.Unavailable, reseal(ctx, other))
}

func TestAStoppedResealGoesOn(t *testing.T) {
	t.Parallel()
	s := newRotated(t, true)
	want := s.Contents()
	stopHalfWay(s)
	left := oldStripes(s)
	done, err := keys.Reseal(t.Context(), s.Handle, report.Watch{})
	s.Expect(nil, err)
	if passes, err := s.Catalog().Passes().State(t.Context(), "reseal"); err != nil || passes.Whole.Number != 1 || done.Stripes > int64(left) {
		t.Errorf("with %d stripes left it did %+v, in %+v: %v", left, done, passes, err)
	}
	expectResealed(s, want)
}

func TestARotationBeginsANewReseal(t *testing.T) {
	t.Parallel()
	s := newRotated(t, false)
	stopHalfWay(s)
	s.Rotate()
	s.Expect(nil, reseal(t.Context(), s))
	if left := oldStripes(s); left > 0 {
		t.Errorf("%d old stripes are left", left)
	}
}

func TestNoResealSucceedsWhileAStripeCannotBeCopied(t *testing.T) {
	t.Parallel()
	s := newRotated(t, false)
	for _, record := range s.Records() {
		if record.Data > 40_000 {
			s.Harm("missing", record, 0, 1, 0)
			break
		}
	}
	// The first process meets the loss, and is stopped when only rows are left to do.
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	other := s.Another(0, func(step int, _ string) error {
		if step%10 == 0 && oldStripes(s) == 1 {
			stop()
		}
		return nil
	})
	defer other.Close()
	s.Expect(fault.Lost, reseal(ctx, other))
	if err := reseal(t.Context(), s); err == nil {
		t.Error("the resumed reseal has succeeded")
	}
	s.Expect(fault.Lost, reseal(t.Context(), s))
}
