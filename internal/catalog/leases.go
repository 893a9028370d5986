package catalog

import (
	"bytes"
	"context"
	"time"

	"nlda/internal/catalog/lease"
)

// LeaseTerm is how long a process may go without renewing a lease before others treat it as dead.
const LeaseTerm = lease.Term

// TakeLease takes a lease, and keeps renewing it until release is called. If another process has it, release is nil.
func (c *Catalog) TakeLease(ctx context.Context, id ID, term time.Duration) (release func(), err error) {
	return c.leases.Take(ctx, id, term)
}

// HasLease reports whether a lease has been taken and not released, though its holder may be dead.
func (c *Catalog) HasLease(ctx context.Context, id ID) (bool, error) { return c.leases.Exists(ctx, id) }

// AwaitRenewal reports whether the holder of a lease is alive. It waits until the lease is renewed, is released or expires.
func (c *Catalog) AwaitRenewal(ctx context.Context, id ID, term time.Duration) (bool, error) {
	return c.leases.AwaitRenewal(ctx, id, term)
}

// Writer is the lease of a put. While the lease is in the catalog, the put's stripes may hold files that are not yet committed, so
// a snapshot cannot cover those stripes. Once the lease has gone, the put commits nothing more: either it has released the lease,
// or DropLeases has shut it out.
type Writer struct {
	// Catalog is the handle for the put's commits. It refuses them once the lease is revoked.
	Catalog *Catalog
	id      ID
	held    *lease.Revocable
}

// TakeWriterLease takes the lease of a put, whose id must be new, and keeps renewing it until Release.
func (c *Catalog) TakeWriterLease(ctx context.Context, id ID, term time.Duration) (*Writer, error) {
	held, err := c.leases.TakeRevocable(ctx, id, term)
	if err != nil {
		return nil, err
	}
	return &Writer{Catalog: c.WithWriteCheck(func() error { return held.Check(ctx) }), id: id, held: held}, nil
}

// Check returns an error if the lease has been revoked.
func (w *Writer) Check(ctx context.Context) error { return w.held.Check(ctx) }

// Release ends the lease. sure says that the writer knows the outcome of each of its commits. If not, one may still land, and so the
// lease is left in the catalog as revoked.
func (w *Writer) Release(sure bool) { w.held.Release(sure) }

// DropLeases removes the leases that are revoked or damaged, and those for which over returns true, given their ids and ends. It
// revokes them first, then fails every commit that has already checked its lease, and only then removes them.
func (c *Catalog) DropLeases(ctx context.Context, over func(id ID, until time.Time) (bool, error)) error {
	return c.leases.Drop(ctx, nil, over, func() error { return c.shutOutRevoked(ctx) })
}

func (c *Catalog) shutOutRevoked(ctx context.Context) error {
	// A commit that has checked its lease has stored an intent, unless it began before the index was made.
	if state, err := c.index.State(ctx); err != nil || state.Ready && c.eachIntents(ctx, 0, func([]*intent) error { return nil }) == nil {
		return err
	}
	return c.rewriteHeads(ctx, func(ID) error { return nil })
}

// restorerPrefix starts the id of the writer's lease of a mend or a rebuild.
var restorerPrefix = bytes.Repeat([]byte{0xff}, 8)

// TakeRestorerLease takes a writer's lease for a mend or a rebuild, and drops that of every other. Each of those enters the names that it
// found missing when it read the catalog, so two at once could give a directory two parents, or bring back what has been removed.
//
// Of two that call this at once, at least one sees the lease of the other. In a catalog that is being rebuilt, only the last to call
// it can finish the rebuild.
func (c *Catalog) TakeRestorerLease(ctx context.Context, term time.Duration, rebuilding bool) (*Writer, error) {
	own := NewID()
	copy(own[:], restorerPrefix)
	w, err := c.TakeWriterLease(ctx, own, term)
	if err != nil {
		return nil, err
	}
	if rebuilding {
		err = c.claimRebuild(ctx, own)
	}
	if err == nil {
		isOther := func(id ID, _ time.Time) (bool, error) { return id != own, nil }
		err = c.leases.Drop(ctx, restorerPrefix, isOther, func() error { return c.shutOutRevoked(ctx) })
	}
	if err != nil {
		w.Release(true)
		return nil, err
	}
	return w, nil
}
