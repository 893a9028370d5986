package fta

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

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store/faulttest"
	"nlda/stripe"
)

// A put that replaces a file, makes directories, spreads a file over three stripes and links to it is hit at each step
// of the stores in turn. The step's number is the seed for what is left of unfinished writes.
func TestPutFailedCrashedAndInterrupted(t *testing.T) {
	for _, trouble := range []string{"fail", "crash", "interrupt"} {
		t.Run(trouble, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, stripe.Geometry{DataShards: 2, ParityShards: 1, ShardSize: 8192}, 4)
			old := s.write("src/replaced", 100)
			s.put("src")
			must(t, s.Close())
			must(t, os.CopyFS(s.at("before"), os.DirFS(s.at("archive"))))
			s.write("src/replaced", 200)
			s.write("src/a/b/large", 33_000)
			s.write("src/a/empty", 0)
			must(t, os.Link(s.at("src/a/b/large"), s.at("src/a/b/link")))

			hit := new(atomic.Bool)
			at := 0
			for ; at == 0 || hit.Swap(false); at++ {
				must(t, s.Close())
				must(t, errors.Join(os.RemoveAll(s.at("archive")), os.CopyFS(s.at("archive"), os.DirFS(s.at("before")))))
				must(t, os.Chmod(s.at("archive/keyring"), 0o600))
				ctx, cancel := context.WithCancel(t.Context())
				s.restart(at, func(step int, _ string) error {
					if step != at+1 && (trouble != "crash" || step <= at) {
						return nil
					}
					if hit.Store(true); trouble == "interrupt" {
						cancel()
						return nil
					}
					return faulttest.ErrInjected
				})
				_, err := s.tryPut(ctx, "src", PutOptions{SHA256: new(true)})
				cancel()
				if trouble == "interrupt" && err != nil {
					s.expect(ErrUnavailable, err)
				}
				must(t, s.machine.LosePower())
				s.restart(0, nil)
				s.checkSurvivors(old, err == nil)
				_, err = s.tryPut(t.Context(), "src", PutOptions{SHA256: new(true)})
				s.expect(nil, err)
				s.roundTrip()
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
func (s *site) checkSurvivors(oldReplaced []byte, putSucceeded bool) {
	done := s.saw(report.EventDone)
	for _, name := range s.files("src") {
		got, err := s.cat("/src/" + name)
		promised := putSucceeded || slices.Contains(done, filepath.Base(name))
		asBefore := name == "replaced" && bytes.Equal(got, oldReplaced) || name != "replaced" && errors.Is(err, fs.ErrNotExist)
		if (err != nil || !bytes.Equal(got, s.read("src/"+name))) && (promised || !asBefore) {
			s.t.Errorf("%s has %d bytes, %v; acknowledged: %v", name, len(got), err, promised)
		}
	}
	if summary, err := s.Verify(s.t.Context(), []string{"/"}, VerifyOptions{Watch: s.watch()}); err != nil || summary.DamagedShards > 0 {
		s.t.Errorf("Verify: %v: %v", err, s.events)
	}
	known := map[string]bool{}
	for _, record := range s.records() {
		known[record.ID.String()] = true
		for index := range record.Shards {
			if info, err := os.Stat(s.shardPath(record, index)); record.State == catalog.Live && (err != nil || info.Size() != int64(record.Layout().ShardSize())) {
				s.t.Errorf("shard %d of a live stripe is not whole: %v", index, err)
			}
		}
	}
	for _, name := range s.files("archive/disks") {
		if id, _, isShard := strings.Cut(filepath.Base(name), "."); isShard && !known[id] {
			s.t.Errorf("no record names the shard %s", name)
		}
	}
}

// interruptPut cancels a put of src once it has begun to write so many shards.
func (s *site) interruptPut(shards int64, opts PutOptions) report.Summary {
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	var created atomic.Int64
	s.restart(0, func(_ int, op string) error {
		if op == "create" && created.Add(1) == shards {
			cancel()
		}
		return nil
	})
	summary, err := s.tryPut(ctx, "src", opts)
	s.expect(ErrUnavailable, err)
	return summary
}

func TestPutResumesALargeFile(t *testing.T) {
	const size = 12_000_000
	for name, between := range map[string]func(*site) (resumes bool){
		"unchanged": func(*site) bool { return true },
		"changed behind its mtime": func(s *site) bool {
			s.forge("src/large")
			return false
		},
		"a stripe has been lost": func(s *site) bool {
			record := s.records()[0]
			record.Shards[0].Defective, record.Shards[1].Defective, record.Shards[2].Defective = true, true, true
			must(s.t, s.catalog.SaveStripe(s.t.Context(), record))
			return false
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, opts := newSite(t, small, 6), PutOptions{SHA256: new(true)}
			s.write("src/large", size)
			moved := s.interruptPut(7, opts).Bytes
			moved += s.interruptPut(7, opts).Bytes
			if _, err := s.Stat(t.Context(), "/src/large"); !errors.Is(err, fs.ErrNotExist) || moved == 0 {
				t.Fatalf("after %d bytes, Stat gives %v", moved, err)
			}
			want := int64(size)
			if between(s) {
				want -= moved
			}
			last, err := s.tryPut(t.Context(), "src", opts)
			if err != nil || last.Bytes != want {
				t.Errorf("the last put moved %d bytes, want %d: %v", last.Bytes, want, err)
			}
			s.roundTrip()
			_, err = s.Verify(t.Context(), []string{"/"}, VerifyOptions{}) // which checks the sum
			must(t, err)
		})
	}
}

// forge changes a file's first byte, and sets its mtime back.
func (s *site) forge(name string) {
	info, err := os.Stat(s.at(name))
	must(s.t, err)
	data := s.read(name)
	data[0]++
	treetest.Write(s.t, s.at(name), data)
	must(s.t, os.Chtimes(s.at(name), info.ModTime(), info.ModTime()))
}

func TestFileThatChangesIsNeverCommitted(t *testing.T) {
	for name, change := range map[string]func(*site){
		"rewritten": func(s *site) { s.forge("src/m") },
		"cut short": func(s *site) { must(s.t, os.Truncate(s.at("src/m"), 10)) },
		"grown":     func(s *site) { must(s.t, os.Truncate(s.at("src/m"), 20_000_000)) },
		"removed":   func(s *site) { must(s.t, os.Remove(s.at("src/m"))) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, small, 6)
			old := s.write("src/m", 10)
			s.put("src")
			s.write("src/a", 10)
			s.write("src/m", 12_000_000)
			s.write("src/z", 10)
			s.expect(ErrPartial, s.putMeanwhile(func() { change(s) }))
			if got := fmt.Sprint(s.saw(report.EventDone), s.saw(report.EventFailed)[0]); got != "[a z]m" {
				t.Errorf("done and failed: %s", got)
			}
			if got, err := s.cat("/src/m"); err != nil || !bytes.Equal(got, old) {
				t.Errorf("the older version has become %d bytes, %v", len(got), err)
			}
		})
	}
}

func TestPutSeesChangesBehindTheMtime(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/same", 100)
	s.write("src/forged", 100)
	s.write("src/linked", 100)
	s.put("src")
	s.forge("src/forged")
	must(t, os.Link(s.at("src/linked"), s.at("src/later")))
	if summary := s.put("src"); summary.Skipped != 1 || summary.Files != 3 || summary.Bytes != 200 {
		t.Errorf("the put did %+v", summary)
	}
	s.roundTrip()
}

// putMeanwhile puts src, and calls meanwhile when the put first commits a file, which holds it up.
func (s *site) putMeanwhile(meanwhile func()) error {
	s.events = nil
	once := sync.OnceFunc(meanwhile)
	_, err := s.Put(s.t.Context(), []string{s.at("src")}, "/", PutOptions{Watch: report.Watch{OnEvent: func(e report.Event) {
		s.events = append(s.events, e)
		once()
	}}})
	return err
}

func TestPausedPutDoesNotUndoALaterOne(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("f", 100)
	var newer []byte
	paused := false
	s.restart(0, func(_ int, op string) error {
		if op != "apply" || paused {
			return nil
		}
		paused, newer = true, s.write("f", 200)
		other, err := Open(t.Context(), s.at("archive"))
		if err == nil {
			_, err = other.Put(t.Context(), []string{s.at("f")}, "/", PutOptions{})
			err = errors.Join(err, other.Close())
		}
		return err
	})
	_, err := s.tryPut(t.Context(), "f", PutOptions{})
	s.expect(ErrUnavailable, err)
	if got, err := s.cat("/f"); err != nil || !bytes.Equal(got, newer) {
		t.Errorf("the archive has %d bytes, %v", len(got), err)
	}
}

func TestFileThatMovesBehindTheWalkIsNotPassedOver(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/a/first", 10)
	s.write("src/m/large", 12_000_000)
	s.write("src/z/moved", 10)
	s.expect(ErrPartial, s.putMeanwhile(func() { must(t, os.Rename(s.at("src/z/moved"), s.at("src/a/moved"))) }))
	s.put("src")
	s.roundTrip()
}

func TestFileWrittenThroughAMappingIsStoredAgain(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/f", 4096)
	f, err := os.OpenFile(s.at("src/f"), os.O_RDWR, 0)
	must(t, err)
	mapped, err := syscall.Mmap(int(f.Fd()), 0, 4096, syscall.PROT_WRITE, syscall.MAP_SHARED)
	must(t, errors.Join(err, f.Close()))
	mapped[0] = 1
	if summary := s.put("src"); summary.Warnings != 1 {
		t.Errorf("the put did %+v", summary)
	}
	mapped[0] = 2
	must(t, syscall.Munmap(mapped))
	s.put("src")
	s.roundTrip()
}

func TestPutDoesNotSkipAFileWhoseShardsAreGone(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/f", 400_000)
	s.put("src")
	s.harm("truncated", s.records()[0], 5, 0, 1, 2)
	s.put("src")
	s.roundTrip()
}
