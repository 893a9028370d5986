package put_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/verify"
	"nlda/internal/store/faulttest"
	"nlda/stripe"
)

// The put replaces a file, makes directories, spreads a file over three stripes and links to it. The test injects a fault at each
// of its store operations in turn. The operation's number seeds what is left of unfinished writes.
func TestPutFailedCrashedAndInterrupted(t *testing.T) {
	for _, trouble := range []string{"fail", "crash", "interrupt"} {
		t.Run(trouble, func(t *testing.T) {
			t.Parallel()
			s := archivetest.NewQuick(t, stripe.Geometry{DataShards: 2, ParityShards: 1, ShardSize: 8192}, 4)
			old := s.Write("src/replaced", 100)
			s.Put("src")
			before := s.AsStage()
			s.Write("src/replaced", 200)
			s.Write("src/a/b/large", 33_000)
			s.Write("src/a/empty", 0)
			treetest.Must(t, os.Link(s.At("src/a/b/large"), s.At("src/a/b/link")))

			hit := new(atomic.Bool)
			at := 0
			for ; at == 0 || hit.Swap(false); at++ {
				treetest.Must(t, s.Close())
				before.CopyTo(s, at)
				ctx, cancel := context.WithCancel(t.Context())
				s.Restart(at, func(step int, _ string) error {
					if step != at+1 && (trouble != "crash" || step <= at) {
						return nil
					}
					if hit.Store(true); trouble == "interrupt" {
						cancel()
						return nil
					}
					return faulttest.ErrInjected
				})
				_, err := s.TryPut(ctx, "src", put.Options{SHA256: new(true)})
				cancel()
				if trouble == "interrupt" && err != nil {
					s.Expect(fault.Unavailable, err)
				}
				treetest.Must(t, s.Machine.LosePower())
				s.Restart(0, nil)
				checkSurvivors(s, old, err == nil)
				_, err = s.TryPut(t.Context(), "src", put.Options{SHA256: new(true)})
				s.Expect(nil, err)
				s.RoundTrip()
				if t.Failed() {
					t.Fatalf("that was at step %d", at+1)
				}
			}
			if at < 60 {
				t.Errorf("the put had only %d steps", at)
			}
		})
	}
}

// checkSurvivors checks that what the last put acknowledged is there, that nothing is there in part, and that no
// live stripe lacks a shard.
func checkSurvivors(s *archivetest.Site, oldReplaced []byte, putSucceeded bool) {
	done := s.Saw(report.EventDone)
	for _, name := range s.LocalFiles("src") {
		got, err := s.Cat("/src/" + name)
		promised := putSucceeded || slices.Contains(done, filepath.Base(name))
		asBefore := name == "replaced" && bytes.Equal(got, oldReplaced) || name != "replaced" && errors.Is(err, fs.ErrNotExist)
		if (err != nil || !bytes.Equal(got, s.Read("src/"+name))) && (promised || !asBefore) {
			s.T.Errorf("%s has %d bytes, %v; acknowledged: %v", name, len(got), err, promised)
		}
	}
	if summary, err := verify.Run(s.T.Context(), s.Handle, []string{"/"}, verify.Options{Watch: s.Watch()}); err != nil || summary.DamagedShards > 0 {
		s.T.Errorf("Verify: %v: %v", err, s.Events)
	}
	known := map[string]bool{}
	for _, record := range s.Records() {
		known[record.ID.String()] = true
		for index := range record.Shards {
			if info, err := os.Stat(s.ShardPath(record, index)); record.State == catalog.Live && (err != nil || info.Size() != int64(record.Layout().ShardSize())) {
				s.T.Errorf("shard %d of a live stripe is not whole: %v", index, err)
			}
		}
	}
	for _, name := range s.LocalFiles("archive/disks") {
		if id, _, isShard := strings.Cut(filepath.Base(name), "."); isShard && !known[id] {
			s.T.Errorf("no record names the shard %s", name)
		}
	}
}

// interruptPut cancels a put of src once it has begun to write the given number of shards.
func interruptPut(s *archivetest.Site, shards int64, opts put.Options) report.Summary {
	ctx, cancel := context.WithCancel(s.T.Context())
	defer cancel()
	var created atomic.Int64
	s.Restart(0, func(_ int, op string) error {
		if op == "create" && created.Add(1) == shards {
			cancel()
		}
		return nil
	})
	summary, err := s.TryPut(ctx, "src", opts)
	s.Expect(fault.Unavailable, err)
	return summary
}

func TestPutResumesALargeFile(t *testing.T) {
	const size = 12_000_000
	for name, between := range map[string]func(*archivetest.Site) (resumes bool){
		"unchanged": func(*archivetest.Site) bool { return true },
		"changed behind its mtime": func(s *archivetest.Site) bool {
			s.Forge("src/large")
			return false
		},
		"a stripe has been lost": func(s *archivetest.Site) bool {
			record := s.Records()[0]
			record.Shards[0].Defective, record.Shards[1].Defective, record.Shards[2].Defective = true, true, true
			treetest.Must(s.T, s.Catalog().SaveStripe(s.T.Context(), record))
			return false
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, opts := archivetest.New(t, archivetest.Small, 6), put.Options{SHA256: new(true)}
			s.Write("src/large", size)
			moved := interruptPut(s, 7, opts).Bytes
			moved += interruptPut(s, 7, opts).Bytes
			if _, err := list.Stat(t.Context(), s.Handle, "/src/large"); !errors.Is(err, fs.ErrNotExist) || moved == 0 {
				t.Fatalf("after %d bytes, Stat gives %v", moved, err)
			}
			want := int64(size)
			if between(s) {
				want -= moved
			}
			last, err := s.TryPut(t.Context(), "src", opts)
			if err != nil || last.Bytes != want {
				t.Errorf("the last put moved %d bytes, want %d: %v", last.Bytes, want, err)
			}
			s.RoundTrip()
			_, err = verify.Run(t.Context(), s.Handle, []string{"/"}, verify.Options{}) // verify also checks the SHA-256
			treetest.Must(t, err)
		})
	}
}

func TestFileThatChangesIsNeverCommitted(t *testing.T) {
	for name, change := range map[string]func(*archivetest.Site){
		"rewritten": func(s *archivetest.Site) { s.Forge("src/m") },
		"cut short": func(s *archivetest.Site) { treetest.Must(s.T, os.Truncate(s.At("src/m"), 10)) },
		"grown":     func(s *archivetest.Site) { treetest.Must(s.T, os.Truncate(s.At("src/m"), 20_000_000)) },
		"removed":   func(s *archivetest.Site) { treetest.Must(s.T, os.Remove(s.At("src/m"))) },
	} {
		t.Run(name, func(t *testing.T) {
			s := archivetest.New(t, archivetest.Small, 6)
			old := s.Write("src/m", 10)
			s.Put("src")
			s.Write("src/a", 10)
			s.Write("src/m", 12_000_000)
			s.Write("src/z", 10)
			s.Expect(fault.Partial, putMeanwhile(s, func() { change(s) }))
			if got := fmt.Sprint(s.Saw(report.EventDone), s.Saw(report.EventFailed)[0]); got != "[a z]m" {
				t.Errorf("done and failed: %s", got)
			}
			if got, err := s.Cat("/src/m"); err != nil || !bytes.Equal(got, old) {
				t.Errorf("the older version has become %d bytes, %v", len(got), err)
			}
		})
	}
}

func TestPutSeesChangesBehindTheMtime(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/same", 100)
	s.Write("src/forged", 100)
	s.Write("src/linked", 100)
	s.Put("src")
	s.Forge("src/forged")
	treetest.Must(t, os.Link(s.At("src/linked"), s.At("src/later")))
	if summary := s.Put("src"); summary.Skipped != 1 || summary.Files != 3 || summary.Bytes != 200 {
		t.Errorf("the put did %+v", summary)
	}
	s.RoundTrip()
}

// putMeanwhile puts src. When the put first commits a file, it calls meanwhile, and the put waits for that to return.
func putMeanwhile(s *archivetest.Site, meanwhile func()) error {
	s.Events = nil
	once := sync.OnceFunc(meanwhile)
	_, err := put.Run(s.T.Context(), s.Handle, []string{s.At("src")}, "/", put.Options{Watch: report.Watch{OnEvent: func(e report.Event) {
		s.Events = append(s.Events, e)
		once()
	}}})
	return err
}

func TestPausedPutDoesNotUndoALaterOne(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("f", 100)
	var newer []byte
	paused := false
	s.Restart(0, func(_ int, op string) error {
		if op != "apply" || paused {
			return nil
		}
		paused, newer = true, s.Write("f", 200)
		other, err := handle.Open(t.Context(), s.At("archive"), handle.Options{})
		if err == nil {
			_, err = put.Run(t.Context(), other.ForSelf(), []string{s.At("f")}, "/", put.Options{})
			err = errors.Join(err, other.Close())
		}
		return err
	})
	_, err := s.TryPut(t.Context(), "f", put.Options{})
	s.Expect(fault.Unavailable, err)
	if got, err := s.Cat("/f"); err != nil || !bytes.Equal(got, newer) {
		t.Errorf("the archive has %d bytes, %v", len(got), err)
	}
}

func TestFileThatMovesBehindTheWalkIsNotPassedOver(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/a/first", 10)
	s.Write("src/m/large", 12_000_000)
	moved := s.Write("src/z/moved", 10)
	s.Expect(fault.Partial, putMeanwhile(s, func() { treetest.Must(t, os.Rename(s.At("src/z/moved"), s.At("src/a/moved"))) }))
	s.Put("src")
	if got, err := s.Cat("/src/a/moved"); err != nil || !bytes.Equal(got, moved) {
		t.Errorf("the archive has %d bytes, %v", len(got), err)
	}
}

func TestFileWrittenThroughAMappingIsStoredAgain(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/f", 4096)
	f, err := os.OpenFile(s.At("src/f"), os.O_RDWR, 0)
	treetest.Must(t, err)
	mapped, err := syscall.Mmap(int(f.Fd()), 0, 4096, syscall.PROT_WRITE, syscall.MAP_SHARED)
	treetest.Must(t, errors.Join(err, f.Close()))
	mapped[0] = 1
	if summary := s.Put("src"); summary.Warnings != 1 {
		t.Errorf("the put did %+v", summary)
	}
	mapped[0] = 2
	treetest.Must(t, syscall.Munmap(mapped))
	s.Put("src")
	s.RoundTrip()
}

func TestPutDoesNotSkipAFileWhoseShardsAreGone(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/f", 400_000)
	s.Put("src")
	s.Harm("truncated", s.Records()[0], 5, 0, 1, 2)
	s.Put("src")
	s.RoundTrip()
}
