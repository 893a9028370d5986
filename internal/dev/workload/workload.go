// Package workload runs a site's commands on a given catalog, with the shards in memory. Its test records their calls to the catalog for
// `fta sim catalog`, and `make bench-catalog` runs them on Ceph, to check that simulator.
//
// The site has the real numbers of disks and of shards in a stripe. The shards and the files are a thousandth of their size, so that
// the catalog has the same work while there are hardly any bytes to move.
package workload

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/core/selection"
	"nlda/internal/host/config"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/list"
	"nlda/internal/ops/overview"
	"nlda/internal/ops/put"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
	"nlda/stripe"
)

const (
	disks, disksPerHost = 7200, 60
	filesPerDir         = 20
	// scale is a shard's size on Ceph, in the smallest shards.
	scale = 4 << 20 / stripe.MinShardSize
	// Top is the directory that has each user's.
	Top = "/users"
)

// Tree is what one command works on.
type Tree struct {
	Name            string
	Files, FileSize int
}

// Trees are the workloads. The mean file of a site with 60 PB in a billion files has 60 MB.
var Trees = []Tree{{"large", 400, 60e6}, {"small", 2000, 16 << 10}, {"single", 1, 60e6}}

// Site is an archive, and a local tree to put in it.
type Site struct {
	tree   Tree
	dir    string
	config *config.Config
	ring   *cryptex.Keyring
	shards store.Shards
}

// NewSite makes an archive in an empty table, and has it hold enough to have shards on nearly every disk. dir is for local files.
func NewSite(ctx context.Context, table store.Table, tree Tree, dir string) (*Site, error) {
	s := &Site{tree: tree, dir: dir, config: config.Default(), ring: cryptex.NewKeyring()}
	s.config.ShardSize = stripe.MinShardSize
	// Stripes this small would be allowed in much greater numbers than real ones are.
	s.config.Memory = config.Size(2 * s.config.Geometry().Full().BufferSize())
	all := make([]store.Disk, disks)
	for i := range all {
		all[i] = store.Disk{ID: store.DiskID(fmt.Sprint("osd.", i)), Host: fmt.Sprint("host", i/disksPerHost), Weight: 1, State: store.Up}
	}
	s.shards = steadyShards{memstore.NewDisks().Open(all), newSurvey(all)}
	err := catalog.Create(ctx, table, s.ring)
	for i := 0; err == nil && i < tree.Files; i++ {
		err = writeFile(filepath.Join(dir, "tree", fmt.Sprint("d", i/filesPerDir), fmt.Sprint("f", i)), tree.FileSize/scale)
	}
	if err = errors.Join(err, writeFile(filepath.Join(dir, "old"), 250*s.config.Geometry().Full().Capacity())); err != nil {
		return nil, err
	}
	m, err := s.Open(ctx, table, "first")
	if err != nil {
		return nil, err
	}
	defer m.Close()
	_, err = put.Run(ctx, m.handle, []string{filepath.Join(dir, "old")}, Top+"/", put.Options{})
	return s, errors.Join(err, m.Collect(ctx))
}

func writeFile(path string, size int) error {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(i) | 1
	}
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644))
}

// Mover is a daemon, with one user. Its commands must not overlap.
type Mover struct {
	site   *Site
	user   string
	daemon *mover.Mover
	handle *handle.Handle
	// The user's trees are numbered from removed up to stored.
	removed, stored int
}

// Open opens the archive for a user. Close closes the table.
func (s *Site) Open(ctx context.Context, table store.Table, user string) (*Mover, error) {
	stores, err := handle.Backends{Config: s.config, Ring: s.ring, Shards: s.shards, Table: table, LeaseTerm: catalog.LeaseTerm}.Open(ctx)
	if err != nil {
		return nil, err
	}
	daemon := mover.New(stores, mover.Options{Name: user, Log: slog.New(slog.DiscardHandler)})
	return &Mover{site: s, user: user, daemon: daemon, handle: stores.ForSelf()}, nil
}

// Close closes the archive.
func (m *Mover) Close() { m.daemon.Close() }

func (m *Mover) path(tree int) string { return fmt.Sprintf("%s/%s/%d", Top, m.user, tree) }

// Put stores the tree under a new name.
func (m *Mover) Put(ctx context.Context) error {
	source := filepath.Join(m.site.dir, "tree")
	if m.site.tree.Files == 1 {
		source = filepath.Join(source, "d0/f0")
	}
	done, err := put.Run(ctx, m.handle, []string{source}, m.path(m.stored), put.Options{Selection: selection.Selection{AsName: true}})
	m.stored++
	return m.expectAll("put", done.Files, err)
}

// Get recalls the last tree that was put.
func (m *Mover) Get(ctx context.Context) error {
	out := filepath.Join(m.site.dir, "out-"+m.user)
	done, err := get.Run(ctx, m.handle, []string{m.path(m.stored - 1)}, out, get.Options{})
	return errors.Join(m.expectAll("get", done.Files, err), os.RemoveAll(out))
}

// List lists that tree.
func (m *Mover) List(ctx context.Context) error {
	var files int64
	err := list.Files(ctx, m.handle, []string{m.path(m.stored - 1)}, list.Options{Recursive: true}, func(i list.Info) error {
		if i.Type == list.TypeFile {
			files++
		}
		return nil
	})
	return m.expectAll("ls", files, err)
}

// Cycle runs Put, Get and List.
func (m *Mover) Cycle(ctx context.Context) (err error) {
	for _, command := range []func(context.Context) error{m.Put, m.Get, m.List} {
		if err = command(ctx); err != nil {
			break
		}
	}
	return err
}

func (m *Mover) expectAll(command string, files int64, err error) error {
	if err == nil && files != int64(m.site.tree.Files) {
		return fmt.Errorf("%s has done %d of %d files", command, files, m.site.tree.Files)
	}
	return err
}

// RemoveAndCollect removes the user's oldest tree, and frees it.
func (m *Mover) RemoveAndCollect(ctx context.Context) error {
	_, err := edit.Remove(ctx, m.handle, []string{m.path(m.removed)}, edit.RemoveOptions{Recursive: true})
	m.removed++
	if err != nil {
		return err
	}
	return m.Collect(ctx)
}

// Collect frees all that has been removed.
func (m *Mover) Collect(ctx context.Context) error {
	_, err := gc.Collect(ctx, m.handle, gc.Options{EmptyTrash: true})
	return err
}

// Poll runs the loops of a daemon that has no jobs, until ctx ends.
func (m *Mover) Poll(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { jobs.NewDaemon(m.daemon).Work(ctx, func() {}) })
	loops.Go(func() { overview.KeepCensus(ctx, m.daemon) })
	overview.Run(ctx, m.daemon, time.Hour, func(overview.Overview, error) {})
	loops.Wait()
}
