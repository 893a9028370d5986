package archivefs

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
)

const pieceSize = 40<<20 + 12345

var fileData = sync.OnceValue(func() []byte { return treetest.Bytes("file", 300<<20) })

// slowSource has one file under every name. Each call takes 10 ms.
type slowSource struct {
	vfs.Source
	// lostAt, unless it is zero, is the offset of a byte that cannot be read.
	lostAt       int64
	calls, bytes atomic.Int64
	// wholePieces counts the calls for exactly one piece.
	wholePieces atomic.Int64
}

func (*slowSource) OpenPath(_ context.Context, path string, _ []byte, _ report.Watch) (vfs.Opened, error) {
	size := int64(len(fileData()))
	return vfs.Opened{Trail: vfs.Trail{{Path: "/", Type: list.TypeDir}, {Path: path, Type: list.TypeFile, Size: size, DataSize: size}}}, nil
}

func (*slowSource) PieceAt(_ context.Context, _ vfs.Ticket, offset int64) (vfs.Piece, vfs.Ticket, error) {
	start := offset / pieceSize * pieceSize
	return vfs.Piece{Start: start, End: min(start+pieceSize, int64(len(fileData())))}, nil, nil
}

func (s *slowSource) ReadRange(ctx context.Context, w io.Writer, r vfs.Range, _ report.Watch) (vfs.Ticket, error) {
	s.calls.Add(1)
	s.bytes.Add(r.Length)
	if r.Offset%pieceSize == 0 && r.Length == pieceSize {
		s.wholePieces.Add(1)
	}
	if err := pace.Sleep(ctx, 10*time.Millisecond); err != nil {
		return nil, err
	} else if s.lostAt > 0 && r.Offset <= s.lostAt && s.lostAt < r.Offset+r.Length {
		return nil, fault.Lost
	}
	_, err := w.Write(fileData()[r.Offset:][:r.Length])
	return nil, err
}

// readInOrder reads a range in steps, and returns the offsets of those that have failed.
func readInOrder(t *testing.T, f *File, from, to, step int) (failed []int) {
	buf := make([]byte, step)
	for at := from; at < to; at += step {
		n, err := f.ReadAt(buf[:min(step, to-at)], int64(at))
		if !bytes.Equal(buf[:n], fileData()[at:][:n]) {
			t.Errorf("wrong bytes at %d", at)
		} else if err != nil {
			failed = append(failed, at)
		}
	}
	return failed
}

func TestReadsInOrderAreFetchedAheadByWholePieces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := new(slowSource)
		fsys := newFS(t, source, Options{})
		f, size := open(t, fsys, "file"), len(fileData())
		failed := readInOrder(t, f, 0, size, 128<<10)
		if len(failed) > 0 || source.calls.Load() > 30 || source.bytes.Load() != int64(size) || source.wholePieces.Load() < 3 {
			t.Errorf("%d reads failed; %d calls fetched %d bytes, and %d whole pieces", len(failed), source.calls.Load(), source.bytes.Load(), source.wholePieces.Load())
		}
		must(t, f.Close())
		if stats := fsys.Stats(); stats.Cached != 0 || stats.OpenFiles != 0 || stats.Read != int64(size) {
			t.Errorf("at the end: %+v", stats)
		}
	})
}

func TestAReaderThatStopsHasWastedLittleAndLosesItsMemory(t *testing.T) {
	for _, length := range []int{1 << 20, 10 << 20, 100 << 20} {
		synctest.Test(t, func(t *testing.T) {
			source := new(slowSource)
			fsys := newFS(t, source, Options{})
			readInOrder(t, open(t, fsys, "file"), 50<<20, 50<<20+length, 64<<10)
			time.Sleep(3 * idleTime)
			if source.bytes.Load() > 2*int64(length) || fsys.Stats().Cached != 0 {
				t.Errorf("for %d bytes, %d were fetched, and %d are still held", length, source.bytes.Load(), fsys.Stats().Cached)
			}
		})
	}
}

func TestOnlyTheReadOfALostByteFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := open(t, newFS(t, &slowSource{lostAt: 20<<20 + 5}, Options{}), "file")
		if failed := readInOrder(t, f, 0, 60<<20, 1<<20); len(failed) != 1 || failed[0] != 20<<20 {
			t.Errorf("the reads at %v have failed", failed)
		}
	})
}

func TestManyReadersStayWithinTheCache(t *testing.T) {
	for seed := range uint64(4) {
		synctest.Test(t, func(t *testing.T) {
			limit := []int64{1, 1 << 20, 6 << 20, 64 << 20}[seed]
			fsys := newFS(t, new(slowSource), Options{Cache: limit})
			shared := open(t, fsys, "shared")
			var readers sync.WaitGroup
			for reader := range uint64(12) {
				readers.Go(func() {
					random := rand.New(rand.NewPCG(seed, reader))
					for range 10 {
						f := shared
						if reader%3 == 0 {
							f = open(t, fsys, "own")
						}
						from := random.IntN(len(fileData()) - 4<<20)
						if failed := readInOrder(t, f, from, from+random.IntN(4<<20), 30_000+random.IntN(300_000)); len(failed) > 0 {
							t.Errorf("the reads at %v have failed", failed)
						} else if held := fsys.Stats().Cached; held > limit {
							t.Errorf("a cache of %d holds %d", limit, held)
						}
						if f != shared {
							must(t, f.Close())
						}
						time.Sleep(time.Duration(random.IntN(3000)) * time.Millisecond)
					}
				})
			}
			readers.Wait()
			must(t, shared.Close())
			synctest.Wait()
			if held := fsys.Stats().Cached; held != 0 {
				t.Errorf("with no file open the cache holds %d", held)
			}
		})
	}
}

func TestClosingEndsTheReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fsys := newFS(t, new(slowSource), Options{})
		f := open(t, fsys, "file")
		time.AfterFunc(55*time.Millisecond, func() { must(t, fsys.Close()) })
		_, err := io.Copy(io.Discard, f)
		synctest.Wait()
		if err == nil || errors.Is(err, io.EOF) || fsys.Stats().Cached != 0 {
			t.Errorf("%v, and then %+v", err, fsys.Stats())
		}
	})
}
