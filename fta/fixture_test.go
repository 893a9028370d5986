package fta

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/internal/store/faulttest"
	"nlda/stripe"
)

func TestMain(m *testing.M) {
	RunAgent()
	leaseTerm = 60 * time.Millisecond
	treetest.Main(m)
}

var must = treetest.Must

// small makes a stripe of about 500 kB, in two rows.
var small = stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 128 << 10}

// site is an archive in dir/archive, with room beside it for local files.
type site struct {
	*Archive
	t       *testing.T
	dir     string
	machine *faulttest.Machine
	shards  *spyShards
	events  []report.Event
}

func newSite(t *testing.T, g stripe.Geometry, disks int) *site {
	s := &site{t: t, dir: treetest.TempDir(t)}
	_, err := Init(t.Context(), InitOptions{Dir: s.at("archive"), Disks: disks, Geometry: g})
	must(t, err)
	s.restart(0, nil)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// spyShards counts what is read, and calls a hook before each read.
type spyShards struct {
	store.Shards
	reads, bytes, writes atomic.Int64
	beforeWrite          func() error
	beforeRead           func(store.ShardName) error
	// unstepped is the same store, on a machine whose steps do not count.
	unstepped store.Shards
}

func (s *spyShards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (int, error) {
	s.reads.Add(1)
	s.bytes.Add(int64(len(buf)))
	if s.beforeRead != nil {
		if err := s.beforeRead(name); err != nil {
			return 0, err
		}
	}
	return s.Shards.Read(ctx, at, name, offset, buf)
}

func (s *spyShards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	s.writes.Add(1)
	if s.beforeWrite != nil {
		if err := s.beforeWrite(); err != nil {
			return store.Location{}, err
		}
	}
	return s.Shards.Write(ctx, disk, name, data)
}

// AddNote takes steps on the first disk alone. Those on the others are the same, and would only make each test of every step longer.
func (s *spyShards) AddNote(ctx context.Context, at store.NotePlace, note string, remove []string) error {
	if at.Disk == "000" {
		return s.Shards.AddNote(ctx, at, note, remove)
	}
	return s.unstepped.AddNote(ctx, at, note, remove)
}

// another opens the archive beside s, as another process would. The caller closes it.
func (s *site) another(seed int, hook func(step int, op string) error) *site {
	other := &site{t: s.t, dir: s.dir}
	other.restart(seed, hook)
	return other
}

// restart opens the archive as a new process would, with a hook, if any, before each later step of the stores.
func (s *site) restart(seed int, hook func(step int, op string) error) {
	if s.Archive != nil {
		must(s.t, s.Close())
	}
	var err error
	s.Archive, err = s.faultyStores(seed, hook).open(s.t.Context())
	must(s.t, err)
}

func (s *site) faultyStores(seed int, hook func(step int, op string) error) stores {
	all, err := openStores(s.t.Context(), s.at("archive"), true)
	must(s.t, err)
	const opening = 1
	s.machine = faulttest.New(uint64(seed), func(step int, op string) error {
		if hook == nil || step <= opening {
			return nil
		}
		return hook(step-opening, op)
	})
	on := func(m *faulttest.Machine) store.Shards {
		return dirstore.Open(m.FS(), all.ring.Archive().String(), localDisks(all.config))
	}
	s.shards = &spyShards{Shards: on(s.machine), unstepped: on(faulttest.New(0, func(int, string) error { return nil }))}
	all.shards, all.table = s.shards, s.machine.Table(all.table)
	return all
}

func (s *site) at(name string) string { return filepath.Join(s.dir, name) }

// write makes a local file of random bytes that depend on its name and size.
func (s *site) write(name string, size int) []byte {
	data := treetest.Bytes(name, size+size%7)[size%7:]
	treetest.Write(s.t, s.at(name), data)
	return data
}

func (s *site) watch() report.Watch {
	s.events = nil
	return report.Watch{OnEvent: func(e report.Event) { s.events = append(s.events, e) }}
}

// saw returns the last names of the files in the last call's events of one kind.
func (s *site) saw(kind report.EventKind) (names []string) {
	for _, e := range s.events {
		if e.Kind == kind {
			names = append(names, filepath.Base(e.Path))
		}
	}
	return names
}

func (s *site) tryPut(ctx context.Context, local string, opts PutOptions) (report.Summary, error) {
	opts.Watch = s.watch()
	return s.Put(ctx, []string{s.at(local)}, "/", opts)
}

func (s *site) tryGet(ctx context.Context, path, local string, opts GetOptions) (report.Summary, error) {
	opts.Watch = s.watch()
	return s.Get(ctx, []string{path}, s.at(local), opts)
}

func (s *site) expect(want, got error) {
	s.t.Helper()
	if !errors.Is(got, want) {
		s.t.Fatalf("got the error %v, want %v; events: %v", got, want, s.events)
	}
}

func (s *site) put(local string) report.Summary {
	s.t.Helper()
	summary, err := s.tryPut(s.t.Context(), local, PutOptions{})
	s.expect(nil, err)
	return summary
}

func (s *site) get(path, local string, opts GetOptions) report.Summary {
	s.t.Helper()
	summary, err := s.tryGet(s.t.Context(), path, local, opts)
	s.expect(nil, err)
	return summary
}

// roundTrip recalls /src into a new directory, and compares it with the local src.
func (s *site) roundTrip() report.Summary {
	s.t.Helper()
	out, err := os.MkdirTemp(s.dir, "out")
	must(s.t, err)
	summary := s.get("/src", filepath.Base(out), GetOptions{NoRepair: true})
	treetest.Same(s.t, s.at("src"), filepath.Join(out, "src"))
	if names := s.files(filepath.Base(out)); len(names) != int(summary.Files) {
		s.t.Errorf("recalled %d files, but there are %q", summary.Files, names)
	}
	return summary
}

func (s *site) cat(path string) ([]byte, error) {
	var out bytes.Buffer
	_, err := s.Cat(s.t.Context(), &out, []string{path}, CatOptions{})
	return out.Bytes(), err
}

func (s *site) read(name string) []byte {
	s.t.Helper()
	data, err := os.ReadFile(s.at(name))
	must(s.t, err)
	return data
}

// files returns all but the directories below a local one, and the notes on the disks.
func (s *site) files(dir string) (names []string) {
	must(s.t, filepath.WalkDir(s.at(dir), func(path string, d fs.DirEntry, err error) error {
		isNote := strings.HasPrefix(dir, "archive") && strings.HasPrefix(filepath.Base(path), "note.")
		if err == nil && !d.IsDir() && !isNote {
			names = append(names, strings.TrimPrefix(path, s.at(dir)+"/"))
		}
		return err
	}))
	return names
}

func (s *site) records() (all []*catalog.Stripe) {
	for record, err := range s.catalog.Stripes(s.t.Context()) {
		must(s.t, err)
		all = append(all, record)
	}
	return all
}

func (s *site) shardPath(record *catalog.Stripe, index int) string {
	at, name := record.Address(index)
	return s.at(filepath.Join("archive/disks", string(at.Disk), name.String()[:2], name.String()))
}

func (s *site) status() Status {
	status, err := s.Status(s.t.Context())
	must(s.t, err)
	return status
}
