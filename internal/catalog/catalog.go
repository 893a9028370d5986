// Package catalog owns all that an archive knows besides its shards: directories, entries, piece lists and stripe
// records, kept sealed in a store.Table, and the recovery records that repeat the entries inside each stripe.
// It decides the order and the conditions of every write to the table. It never touches a shard or a user's file.
package catalog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/store"
)

const (
	formatVersion    = "1"
	archivePartition = "archive"
)

var (
	formatKey  = []byte("format")
	secretKey  = []byte("secret")
	retiredKey = []byte("retired")
	keysKey    = []byte("keys")
	moveKey    = []byte("move")
	rootKey    = []byte("root")
	rebuildKey = []byte("rebuilding")
)

// Catalog is an open catalog. It is safe for concurrent use. All shared state is in the table, so any number of processes can open
// it.
type Catalog struct {
	table      store.Table
	ring       *cryptex.Keyring
	nameSecret [32]byte
	retired    []cryptex.KeyID // as of Open
	writeCheck func() error
	// A bucket splits past either size. Ceph warns of an object with 200,000 keys, and refuses a write of 90 MB.
	splitRows, splitBytes int64
}

// secretRecord holds the secret from which the hashes of names are made. The secret is stored, rather than derived from a key, so
// that keys can change while names keep their hashes.
type secretRecord struct {
	NameSecret [32]byte `cbor:"1,keyasint"`
}

// ErrNoCatalog means that the table is empty, or has lost the row that every catalog has.
var ErrNoCatalog = fault.Errorf(fault.Lost, "the catalog is missing, or has lost its format record: `fta admin rebuild-catalog` makes one from the shards")

// Create starts a catalog, with an empty root directory, in a table that has none.
func Create(ctx context.Context, table store.Table, ring *cryptex.Keyring) error {
	return create(ctx, table, ring, nil)
}

func create(ctx context.Context, table store.Table, ring *cryptex.Keyring, more []store.Row) error {
	var record secretRecord
	rand.Read(record.NameSecret[:])
	c := &Catalog{table: table, ring: ring}
	first := store.Batch{
		Partition: archivePartition,
		If:        []store.Row{{Key: formatKey}},
		Set:       slices.Concat(more, []store.Row{c.formatRow()}, c.secretRow().batch(&record).Set, c.keysRow().batch(&keysRecord{ring.Keys()}).Set),
	}
	if applied, err := c.apply(ctx, first); err != nil {
		return err
	} else if !applied {
		return errors.New("the table already holds a catalog")
	}
	return c.MakeDirs(ctx, RootID, SystemID)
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
	return strings.Trim(version, "0123456789") == "" && version != formatVersion && version != "0"
}

func (c *Catalog) formatRow() store.Row {
	return store.Row{Key: formatKey, Value: fmt.Appendf(nil, "nlda-catalog %s %s", formatVersion, c.ring.Archive())}
}

// load reads the archive's rows, and tells the keyring to seal with the key that the catalog names. It also reports whether a
// rebuild is unfinished.
func load(ctx context.Context, table store.Table, ring *cryptex.Keyring) (c *Catalog, rebuilding bool, err error) {
	c = &Catalog{table: table, ring: ring, splitRows: 100_000, splitBytes: 32 << 20}
	rows, err := c.readArchiveRows(ctx, formatKey, rebuildKey, secretKey, retiredKey, keysKey, moveKey)
	if err != nil {
		return nil, false, err
	}
	// If the secret opens, the catalog belongs to this keyring, and so damage to the text of the format row does not matter.
	record, secretErr := rows.secret()
	switch format := strings.Fields(string(rows.of(formatKey)[0])); {
	case len(format) == 0:
		return nil, false, ErrNoCatalog
	case len(format) >= 3 && format[0] == "nlda-catalog" && isLaterFormat(format[1]):
		return nil, false, fmt.Errorf("the catalog has format %q, which needs a newer release", format[1])
	case secretErr == nil:
	case len(format) < 3 || format[0] != "nlda-catalog":
		return nil, false, ErrNoCatalog
	case format[2] != ring.Archive().String():
		return nil, false, fault.Errorf(fault.Denied, "wrong key: the keyring belongs to archive %s, but this is archive %s", ring.Archive(), format[2])
	default:
		return nil, false, fmt.Errorf("open the catalog: %w", secretErr)
	}
	c.nameSecret = record.NameSecret
	if retired, _ := c.retiredRow().from(rows.of(retiredKey)); retired != nil {
		c.retired = retired.Gone
	}
	ring.Start(rows.sealingKey())
	if m, _ := c.moveRow().from(rows.of(moveKey)); m != nil && m.Stage != stageIdle {
		_, _ = c.FinishMove(ctx) // a process that cannot write must still be able to open the catalog
	}
	return c, rows.of(rebuildKey)[0] != nil, nil
}

func (c *Catalog) apply(ctx context.Context, batch store.Batch) (bool, error) {
	applied, err := c.table.Apply(ctx, batch)
	return err == nil && applied[0], err
}

func (r *secretRecord) validate() error {
	if r.NameSecret == [32]byte{} {
		return errors.New("no secret for names")
	}
	return nil
}
