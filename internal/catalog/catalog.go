// Package catalog owns all that an archive knows besides its shards, kept sealed in a store.Table. It decides the order and the
// conditions of every write to the table, and never touches a shard or a user's file.
//
// This package itself opens a catalog and keeps the tree of directories, with its moves, its purges and the mending of damaged
// rows. It also has the few small rows about the whole archive: its revision, the marks on disks and the scrub's progress. Keys,
// stripe records, piece lists, leases, jobs and the daemons' rows each have a package below this one, which a Catalog gives access to.
package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/census"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/lease"
	"nlda/internal/catalog/piecelist"
	"nlda/internal/catalog/rollup"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// The keys of this package's rows in rowstore.ArchivePartition.
const (
	formatKey  = "format"
	moveKey    = "move"
	rootKey    = "root"
	rebuildKey = "rebuilding"
)

// These aliases give the embedded fields of a Catalog private names.
type (
	keyState    = keystate.State
	stripeTable = stripetable.Table
	pieceLists  = piecelist.Lists
)

// Catalog is an open catalog. It is safe for concurrent use. All shared state is in the table, so any number of processes can
// open it.
type Catalog struct {
	*keyState
	*stripeTable
	*pieceLists
	leases   *lease.Table
	index    *index.Index
	backrefs *backrefs.Table
	rollup   *rollup.Table

	table      store.Table
	ring       *cryptex.Keyring
	writeCheck func() error
	// A bucket splits past either size. Ceph warns of an object with 200,000 keys, and refuses a write of 90 MB.
	splitRows, splitBytes int64
}

// ErrNoCatalog means that the table is empty, or has lost the row that every catalog has.
var ErrNoCatalog = fault.Errorf(fault.Lost, "the catalog is missing, or has lost its format record: `fta admin rebuild-catalog` makes one from the shards")

// Create starts a catalog in format 2, with an empty root directory, in a table that has none.
func Create(ctx context.Context, table store.Table, ring *cryptex.Keyring) error {
	return create(ctx, table, ring, true, nil)
}

// CreateFormat1 is like Create, but makes a catalog that release 1 can use too.
func CreateFormat1(ctx context.Context, table store.Table, ring *cryptex.Keyring) error {
	return create(ctx, table, ring, false, nil)
}

func create(ctx context.Context, table store.Table, ring *cryptex.Keyring, indexed bool, more []store.Row) error {
	rows := rowstore.Store{Table: table, Ring: ring}
	keys, keyRows := keystate.New(rows)
	first := store.Batch{
		Partition: rowstore.ArchivePartition,
		If:        []store.Row{{Key: []byte(formatKey)}},
		Set:       slices.Concat(more, []store.Row{formatRow(ring, indexed)}, keyRows),
	}
	if indexed {
		mark, _ := keys.IndexedBatch(nil) // there is no row that could be damaged
		first.Set = append(first.Set, mark.Set...)
		keys.NoteIndexed()
	}
	if applied, err := rows.Apply(ctx, first); err != nil {
		return err
	} else if !applied {
		return errors.New("the table already holds a catalog")
	}
	c := newCatalog(rows, keys)
	if err := c.MakeDirs(ctx, RootID, SystemID); err != nil || !indexed {
		return err
	}
	_, err := table.Apply(ctx, census.EmptyBatch(c.index), c.index.StateBatch(index.State{Era: NewID(), Ready: true}))
	return err
}

// MakeDirs gives each directory a head, unless it has one.
func (c *Catalog) MakeDirs(ctx context.Context, dirs ...ID) error {
	heads := make([]store.Batch, len(dirs))
	for i, id := range dirs {
		heads[i] = c.directory(id).newBucket("", head{}, nil)
	}
	_, err := c.table.Apply(ctx, heads...)
	return err
}

// Open opens a catalog, and checks that the keyring is its own. It finishes a move that was left half done.
func Open(ctx context.Context, table store.Table, ring *cryptex.Keyring) (*Catalog, error) {
	c, rebuilding, err := load(ctx, table, ring)
	if err == nil && rebuilding {
		return nil, fault.Errorf(fault.Unavailable, "the catalog is being rebuilt: if that has stopped, run `fta admin rebuild-catalog` again")
	}
	return c, err
}

func isLaterFormat(version string) bool {
	return strings.Trim(version, "0123456789") == "" && !slices.Contains([]string{"0", "1", "2"}, version)
}

func formatRow(ring *cryptex.Keyring, indexed bool) store.Row {
	version := 1
	if indexed {
		version = 2
	}
	return store.Row{Key: []byte(formatKey), Value: fmt.Appendf(nil, "nlda-catalog %d %s", version, ring.Archive())}
}

// load reads the archive's rows, and tells the keyring to seal with the key that the catalog names. It also reports whether a
// rebuild is unfinished.
func load(ctx context.Context, table store.Table, ring *cryptex.Keyring) (c *Catalog, rebuilding bool, err error) {
	rows := rowstore.Store{Table: table, Ring: ring}
	values, err := fetchArchiveRows(ctx, rows)
	if err != nil {
		return nil, false, err
	}
	// If the secret opens, the catalog belongs to this keyring, and so damage to the text of the format row does not matter.
	keys, secretErr := keystate.Load(rows, values)
	switch words := strings.Fields(string(values[formatKey])); {
	case len(words) == 0:
		return nil, false, ErrNoCatalog
	case len(words) >= 3 && words[0] == "nlda-catalog" && isLaterFormat(words[1]):
		return nil, false, fmt.Errorf("the catalog has format %q, which needs a newer release", words[1])
	case secretErr == nil:
	case len(words) < 3 || words[0] != "nlda-catalog":
		return nil, false, ErrNoCatalog
	case words[2] != ring.Archive().String():
		return nil, false, fault.Errorf(fault.Denied, "wrong key: the keyring belongs to archive %s, but this is archive %s", ring.Archive(), words[2])
	default:
		return nil, false, fmt.Errorf("open the catalog: %w", secretErr)
	}
	if bytes.Equal(values[formatKey], formatRow(ring, true).Value) {
		keys.NoteIndexed()
	}
	c = newCatalog(rows, keys)
	ring.Start(keys.SealingKey(values))
	if m, _ := c.moveRow().From(values); m != nil && m.Stage != stageIdle {
		_, _ = c.FinishMove(ctx) // a process that cannot write must still be able to open the catalog
	}
	return c, values[rebuildKey] != nil, nil
}

func newCatalog(rows rowstore.Store, keys *keystate.State) *Catalog {
	c := &Catalog{
		keyState: keys, stripeTable: stripetable.New(rows, keys), pieceLists: piecelist.New(rows), leases: lease.New(rows),
		table: rows.Table, ring: rows.Ring, splitRows: 100_000, splitBytes: 32 << 20, index: index.New(rows.Table, keys),
	}
	c.backrefs, c.rollup = backrefs.New(c.index), rollup.New(c.index, directoryRows{c})
	return c
}

func fetchArchiveRows(ctx context.Context, rows rowstore.Store) (rowstore.Values, error) {
	return rows.Fetch(ctx, rowstore.ArchivePartition, formatKey, rebuildKey, keystate.SecretKey, keystate.RetiredKey, keystate.ListKey, moveKey)
}

// Jobs returns the catalog's jobs.
func (c *Catalog) Jobs() *jobstore.Store { return jobstore.New(c.rowStore(), c.keyState) }

// Index returns the state and the queues of the index.
func (c *Catalog) Index() *index.Index { return c.index }

// NewCensus returns the catalog's census of stripes. Call it once, before the catalog is used.
func (c *Catalog) NewCensus(view func(context.Context) (census.View, error)) *census.Census {
	return census.New(c.index, c.stripeTable, c.leases, view)
}

// Daemons returns the rows through which the daemons coordinate.
func (c *Catalog) Daemons() *daemonstore.Store { return daemonstore.New(c.rowStore()) }

func (c *Catalog) rowStore() rowstore.Store { return rowstore.Store{Table: c.table, Ring: c.ring} }

func (c *Catalog) apply(ctx context.Context, batch store.Batch) (bool, error) {
	return c.rowStore().Apply(ctx, batch)
}

func (c *Catalog) sparedRows() []rowstore.Spared {
	return append(c.SparedRows(), c.moveRow(), c.rootRow())
}

// SyncSpares updates the spares that are out of date because release 1 has written only the first copy.
func (c *Catalog) SyncSpares(ctx context.Context) error {
	values, err := c.rowStore().Fetch(ctx, rowstore.ArchivePartition, keystate.SecretKey, keystate.RetiredKey, keystate.ListKey, moveKey, rootKey)
	if err != nil {
		return err
	} else if err := c.CheckFetched(values); err != nil {
		return err
	}
	for _, r := range c.sparedRows() {
		if err := r.SyncSpare(ctx, values); err != nil {
			return err
		}
	}
	return nil
}
