package put_test

import (
	"bytes"
	"fmt"
	"os"
	"sync/atomic"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/put"
	"nlda/internal/store/faulttest"
)

// withRoomFor returns a site whose puts read ahead in a large file. Somebody else holds all of its memory but for so many stripes.
func withRoomFor(t *testing.T, stripes int) *archivetest.Site {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.NextMemory = 1 << 30
	s.Restart(0, nil)
	taken, err := s.Pool().Get(t.Context(), 1<<30-stripes*archivetest.Tiny.Full().BufferSize())
	treetest.Must(t, err)
	pool := s.Pool()
	t.Cleanup(func() { pool.Put(taken) })
	return s
}

func TestAPutThatReadsAheadNeedsMemoryForOnlyOneStripe(t *testing.T) {
	for _, stripes := range []int{1, 2, 3, 100} {
		s := withRoomFor(t, stripes)
		for i, size := range []int{10, 500_000, 48_000, 0, 100_000, 300_000} {
			s.Write(fmt.Sprint("src/", i), size)
		}
		treetest.Must(t, os.Link(s.At("src/1"), s.At("src/2-link")))
		if summary := s.Put("src"); summary.Bytes != 948_010 {
			t.Errorf("with %d stripes, the put did %+v", stripes, summary)
		}
		s.RoundTrip()
	}
}

func TestAFileThatChangesWhileItIsReadAheadFailsOnce(t *testing.T) {
	for _, stripes := range []int{2, 100} {
		for _, at := range []int64{1, 9, 30} {
			s := withRoomFor(t, stripes)
			old := s.Write("src/m", 10)
			s.Put("src")
			s.Write("src/a", 10)
			s.Write("src/m", 3_000_000)
			s.Write("src/z", 10)
			var writes atomic.Int64
			s.Shards.BeforeWrite = func() error {
				if writes.Add(1) == at {
					s.Forge("src/m")
				}
				return nil
			}
			_, err := put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/", put.Options{Watch: s.Watch()})
			s.Expect(fault.Partial, err)
			if got := fmt.Sprint(s.Saw(report.EventDone), s.Saw(report.EventFailed)); got != "[a z] [m]" {
				t.Errorf("done and failed: %s", got)
			}
			if got, err := s.Cat("/src/m"); err != nil || !bytes.Equal(got, old) {
				t.Errorf("the older version has become %d bytes, %v", len(got), err)
			}
			s.Put("src")
			s.RoundTrip()
		}
	}
}

func TestAPutThatFailsWhileItReadsAheadResumes(t *testing.T) {
	for _, at := range []int64{1, 50, 110} {
		s := withRoomFor(t, 100)
		s.Write("src/large", 3_000_000)
		var writes atomic.Int64
		s.Shards.BeforeWrite = func() error {
			if writes.Add(1) >= at {
				return faulttest.ErrInjected
			}
			return nil
		}
		if _, err := put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/", put.Options{}); err == nil {
			t.Fatal("the put has succeeded without its disks")
		}
		s.Restart(0, nil)
		s.Put("src")
		s.RoundTrip()
	}
}
