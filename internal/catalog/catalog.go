// Package catalog owns all that an archive knows besides its shards: directories, entries, piece lists and stripe
// records, kept sealed in a store.Table, and the recovery records that repeat the entries inside each stripe.
// It decides the order and the conditions of every write to the table. It never touches a shard or a user's file.
package catalog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"nlda/cryptex"
	"nlda/internal/fault"
	"nlda/internal/store"
)

const (
	formatVersion    = "1"
	archivePartition = "archive"
)

var (
	formatKey = []byte("format")
	secretKey = []byte("secret")
)

// Catalog is an open catalog. It is safe for concurrent use, and holds no state that another process needs.
type Catalog struct {
	table      store.Table
	ring       *cryptex.Keyring
	nameSecret [32]byte
	// A bucket splits past either size. Ceph warns of an object with 200,000 keys, and refuses a write of 90 MB.
	splitRows, splitBytes int64
}

// archiveRecord is sealed rather than derived from a key, so that keys can change while names keep their hashes.
type archiveRecord struct {
	NameSecret [32]byte `cbor:"1,keyasint"`
}

// Create starts a catalog, with an empty root directory, in a table that has none.
func Create(ctx context.Context, table store.Table, ring *cryptex.Keyring) error {
	var record archiveRecord
	rand.Read(record.NameSecret[:])
	c := &Catalog{table: table, ring: ring}
	for _, batch := range []store.Batch{c.directory(RootID).newBucket("", head{}, nil), {
		Partition: archivePartition,
		If:        []store.Row{{Key: formatKey}},
		Set: []store.Row{
			{Key: formatKey, Value: fmt.Appendf(nil, "nlda-catalog %s %s", formatVersion, ring.Archive())},
			{Key: secretKey, Value: seal(ring.Box(archivePartition), secretKey, &record)},
		},
	}} {
		if applied, err := c.apply(ctx, batch); err != nil {
			return err
		} else if !applied {
			return errors.New("the table already holds a catalog")
		}
	}
	return nil
}

// Open opens a catalog, and checks that the keyring is its own.
func Open(ctx context.Context, table store.Table, ring *cryptex.Keyring) (*Catalog, error) {
	values, err := table.Get(ctx, archivePartition, formatKey, secretKey)
	if err != nil {
		return nil, err
	}
	switch format := strings.Fields(string(values[0])); {
	case len(format) < 3 || format[0] != "nlda-catalog":
		return nil, fault.Errorf(fault.Lost, "the catalog has lost its format record")
	case format[1] != formatVersion:
		return nil, fmt.Errorf("the catalog has format %q, which needs a newer release", format[1])
	case format[2] != ring.Archive().String():
		return nil, fault.Errorf(fault.Denied, "wrong key: the keyring belongs to archive %s, but this is archive %s", ring.Archive(), format[2])
	}
	record, err := unseal[archiveRecord](ring.Box(archivePartition), secretKey, values[1])
	if err != nil {
		return nil, fmt.Errorf("open the catalog: %w", err)
	}
	return &Catalog{table: table, ring: ring, nameSecret: record.NameSecret, splitRows: 100_000, splitBytes: 32 << 20}, nil
}

func (c *Catalog) apply(ctx context.Context, batch store.Batch) (bool, error) {
	applied, err := c.table.Apply(ctx, batch)
	return err == nil && applied[0], err
}

func (r *archiveRecord) validate() error {
	if r.NameSecret == [32]byte{} {
		return errors.New("no secret for names")
	}
	return nil
}
