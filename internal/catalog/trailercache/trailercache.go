// Package trailercache keeps what a rebuild has read from the ends of stripes, so that processes can share that reading, and a
// rebuild that is run again need not repeat it. Any row may be missing or damaged: the stripe is then read again.
package trailercache

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// Prefix starts the name of each partition of the cache.
	Prefix = "rebuild/"
	// maxRecords is the size of the recovery records past which a stripe is not kept. To fetch so much costs more than the seeks.
	maxRecords  = 4 << 20
	partsAtOnce = 16
)

// Each write is conditional on its partition's open row. So a process that was paused cannot add file names after the rebuild has
// removed them, where no reseal would find them.
var open = store.Row{Key: []byte("open"), Value: []byte{1}}

// ErrClosed means that the rebuild no longer needs what is read.
var ErrClosed = errors.New("the rebuild has read all stripes")

// Trailer is what was read from one stripe.
type Trailer struct {
	// Listing is a digest of the shards that the disks listed. The rest holds only for the same listing.
	Listing  [32]byte            `cbor:"1,keyasint"`
	Stripe   *stripetable.Stripe `cbor:"2,keyasint"`
	Position []byte              `cbor:"3,keyasint"`
	// Records are the recovery records, encoded as in the stripe.
	Records []byte `cbor:"4,keyasint,omitempty"`
}

// Validate returns an error if the fields are out of range.
func (t *Trailer) Validate() error {
	if t.Stripe == nil || len(t.Position) != format.PositionSize {
		return errors.New("a stripe's trailer lacks its record or its position")
	}
	return t.Stripe.Validate()
}

// Cache is the trailers in a catalog. It is safe for concurrent use. They lie in numbered parts, which the caller chooses.
type Cache struct{ rows rowstore.Store }

// New returns the cache that is kept in rows.
func New(rows rowstore.Store) *Cache { return &Cache{rows} }

func partition(part int) string { return fmt.Sprintf("%s%03x", Prefix, part) }

// Open lets Put write to the first so many parts.
func (c *Cache) Open(ctx context.Context, parts int) error {
	batches := make([]store.Batch, parts)
	for part := range batches {
		batches[part] = store.Batch{Partition: partition(part), Set: []store.Row{open}}
	}
	_, err := c.rows.Table.Apply(ctx, batches...)
	return err
}

// Put keeps a trailer, unless it is very large.
func (c *Cache) Put(ctx context.Context, part int, t *Trailer) error {
	if len(t.Records) > maxRecords {
		return nil
	}
	name, key := partition(part), t.Stripe.ID[:]
	row := store.Row{Key: key, Value: encoding.Seal(c.rows.Ring.Box(name), key, t)}
	applied, err := c.rows.Apply(ctx, store.Batch{Partition: name, If: []store.Row{open}, Set: []store.Row{row}})
	if err == nil && !applied {
		return ErrClosed
	}
	return err
}

// Get returns a stripe's trailer, or nil if none can be read.
func (c *Cache) Get(ctx context.Context, part int, id stripe.ID) (*Trailer, error) {
	name := partition(part)
	values, err := c.rows.Table.Get(ctx, name, id[:])
	if err != nil {
		return nil, err
	}
	t, _ := encoding.Unseal[Trailer](c.rows.Ring.Box(name), id[:], values[0])
	if t != nil {
		t.Stripe.ID = id
	}
	return t, nil
}

// Remove closes all parts, and removes their rows.
func (c *Cache) Remove(ctx context.Context) error {
	var names []string
	for name, err := range c.rows.Table.Partitions(ctx, Prefix) {
		if err != nil {
			return err
		}
		names = append(names, name)
	}
	return parallel.Try(len(names), partsAtOnce, func(i int) error {
		if _, err := c.rows.Apply(ctx, store.Batch{Partition: names[i], Set: []store.Row{{Key: open.Key}}}); err != nil {
			return err
		}
		return c.rows.Clear(ctx, names[i], nil, nil)
	})
}
