// Package archivetest makes small archives for the tests of the operations, on stores that can fail, pause or lose power at any step.
package archivetest

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/ops/setup"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/internal/store/faulttest"
	"nlda/stripe"
)

// Main is the TestMain of a package that uses this one.
func Main(m *testing.M) {
	posix.ServeAsAgent()
	treetest.Main(m)
}

// Small makes a stripe of about 500 kB, in two rows.
var Small = stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 128 << 10}

// Site is an archive in dir/archive, with room beside it for local files.
type Site struct {
	*handle.Handle
	Stores *handle.Stores
	Table  store.Table
	// NextLeaseTerm, unless it is zero, is the lease term that is used whenever the archive is opened from now on.
	NextLeaseTerm time.Duration
	// NextSmallArchive is the same for handle.Backends.SmallArchive.
	NextSmallArchive int
	// NextMemory is the same for the config's memory. If neither sets that, it is what a small host gets.
	NextMemory config.Size
	T          *testing.T
	Dir        string
	Machine    *faulttest.Machine
	Shards     *SpyShards
	Events     []report.Event
}

// New makes an empty archive on so many disks, and closes it when the test ends.
func New(t *testing.T, g stripe.Geometry, disks int) *Site {
	return newIn(t, treetest.TempDir(t), g, disks, 0)
}

// NewInFormat is like New, for one of the catalog's formats.
func NewInFormat(t *testing.T, g stripe.Geometry, disks, format int) *Site {
	return newIn(t, treetest.TempDir(t), g, disks, format)
}

// InEachFormat runs a test in parallel for each of the catalog's formats.
func InEachFormat(t *testing.T, test func(t *testing.T, format int)) {
	t.Parallel()
	for _, format := range []int{1, 2} {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) {
			t.Parallel()
			test(t, format)
		})
	}
}

func newIn(t *testing.T, dir string, g stripe.Geometry, disks, format int) *Site {
	s := &Site{T: t, Dir: dir}
	_, err := setup.Init(t.Context(), setup.InitOptions{Dir: s.At("archive"), Disks: disks, Geometry: g, Format: format})
	treetest.Must(t, err)
	s.Restart(0, nil)
	t.Cleanup(func() { treetest.Must(t, s.Close()) })
	return s
}

// Another opens the archive beside s, as another process would. The caller closes it.
func (s *Site) Another(seed int, hook func(step int, op string) error) *Site {
	other := &Site{T: s.T, Dir: s.Dir, NextLeaseTerm: s.NextLeaseTerm, NextSmallArchive: s.NextSmallArchive}
	other.Restart(seed, hook)
	return other
}

// Restart opens the archive as a new process would, with a hook, if any, before each later step of the stores.
func (s *Site) Restart(seed int, hook func(step int, op string) error) {
	if s.Stores != nil {
		treetest.Must(s.T, s.Close())
	}
	s.OpenOn(s.FaultyBackends(seed, hook))
}

// OpenOn opens the archive on backends that the caller has prepared.
func (s *Site) OpenOn(b handle.Backends) {
	var err error
	s.Stores, err = b.Open(s.T.Context())
	treetest.Must(s.T, err)
	s.Handle, s.Table = s.Stores.ForSelf(), b.Table
}

// Close closes the archive. It may be called again.
func (s *Site) Close() error { return s.Stores.Close() }

// backends opens the real stores, with leases that run out soon.
func (s *Site) backends(makeTable bool) (handle.Backends, error) {
	b, err := handle.OpenBackends(s.T.Context(), s.At("archive"), makeTable)
	b.LeaseTerm, b.SmallArchive = cmp.Or(s.NextLeaseTerm, 60*time.Millisecond), s.NextSmallArchive
	if err == nil {
		b.Config.Memory = cmp.Or(s.NextMemory, b.Config.Memory, max(256<<20, config.Size(2*b.Config.Geometry().Full().BufferSize())))
		err = useMemory(&b)
	}
	return b, err
}

// FaultyBackends opens the stores on a new Machine, which calls hook, if that is not nil, before each step.
func (s *Site) FaultyBackends(seed int, hook func(step int, op string) error) handle.Backends {
	all, err := s.backends(true)
	treetest.Must(s.T, err)
	const opening = 1
	s.Machine = faulttest.New(uint64(seed), func(step int, op string) error {
		if hook == nil || step <= opening {
			return nil
		}
		return hook(step-opening, op)
	})
	on := func(m *faulttest.Machine) store.Shards {
		return dirstore.Open(m.FS(), all.Ring.Archive().String(), handle.LocalDisks(all.Config))
	}
	s.Shards = &SpyShards{Shards: on(s.Machine), unstepped: on(faulttest.New(0, func(int, string) error { return nil }))}
	all.Shards, all.Table = s.Shards, s.Machine.Table(all.Table)
	return all
}

// Watch forgets the events so far, and returns a watch that keeps new ones in Events.
func (s *Site) Watch() report.Watch {
	s.Events = nil
	return report.Watch{OnEvent: func(e report.Event) { s.Events = append(s.Events, e) }}
}

// Saw returns the last names of the files in the last call's events of one kind.
func (s *Site) Saw(kind report.EventKind) (names []string) {
	for _, e := range s.Events {
		if e.Kind == kind {
			names = append(names, filepath.Base(e.Path))
		}
	}
	return names
}

// Expect ends the test unless got matches want by errors.Is. A nil want stands for success.
func (s *Site) Expect(want, got error) {
	s.T.Helper()
	if !errors.Is(got, want) {
		s.T.Fatalf("got the error %v, want %v; events: %v", got, want, s.Events)
	}
}

// Tiny makes stripes of 48 kB.
var Tiny = stripe.Geometry{DataShards: 3, ParityShards: 1, ShardSize: 16 << 10}

// NewQuick is New in memory, where that is possible. It is for tests that are not about the local file system.
func NewQuick(t *testing.T, g stripe.Geometry, disks int) *Site {
	return newIn(t, treetest.QuickDir(t), g, disks, 0)
}

// Err returns the error of a call that has two results.
func Err[T any](_ T, err error) error { return err }
