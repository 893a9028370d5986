package catalog

import (
	"bytes"
	"context"
	"strings"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// BadRow is a row that cannot be opened, and why.
type BadRow struct {
	Row
	Err error
}

// BadRows calls visit for each row that cannot be opened, except for those on which safety does not depend, such as leases. It
// leaves out each partition for which skip returns true; skip is given a Row with only the partition set.
func (c *Catalog) BadRows(ctx context.Context, skip func(Row) bool, visit func(BadRow) error) error {
	values, err := fetchArchiveRows(ctx, c.rowStore())
	if err != nil {
		return err
	}
	if text := values[formatKey]; !bytes.Equal(text, formatRow(c.ring, true).Value) && !bytes.Equal(text, formatRow(c.ring, c.IndexedIn(values)).Value) {
		if err := visit(BadRow{Row{rowstore.ArchivePartition, []byte(formatKey), text}, fault.Errorf(fault.Lost, "its text is damaged")}); err != nil {
			return err
		}
	}
	for r, err := range store.Rows(ctx, c.table, revisionPartition, nil, nil) {
		if _, wrong := encoding.OpenSummed[revisionRecord](r.Value); err == nil && encoding.IsUnreadable(wrong) {
			err = visit(BadRow{Row{revisionPartition, r.Key, r.Value}, wrong})
		}
		if err != nil {
			return err
		}
	}
	return c.badSealedRows(ctx, skip, visit)
}

func (c *Catalog) badSealedRows(ctx context.Context, skip func(Row) bool, visit func(BadRow) error) error {
	return c.eachPage(ctx, func(partition string) bool { return skip(Row{Partition: partition}) }, func(partition string, box *cryptex.Box, rows []sealedRow) error {
		for _, r := range rows {
			_, err := box.Open(r.Value, r.place)
			if err == nil {
				continue
			}
			if err := visit(BadRow{Row{partition, r.Key, r.Value}, c.AsDamage(ctx, r.Value, encoding.OpenError(err))}); err != nil {
				return err
			}
		}
		return nil
	})
}

// Mend deals with a damaged row that is not in a directory. It restores the row from its spare if it can, and otherwise sets it
// aside. loss describes any information that is then gone, and that the shards cannot give back.
func (c *Catalog) Mend(ctx context.Context, r Row) (loss string, err error) {
	if r.Partition == rowstore.ArchivePartition && string(r.Key) == formatKey {
		_, err := c.apply(ctx, store.Batch{Partition: rowstore.ArchivePartition, Set: []store.Row{formatRow(c.ring, c.Indexed())}})
		return "", err
	}
	if r.Partition == rowstore.ArchivePartition && strings.HasPrefix(string(r.Key), moveKey) { // first, since its spare may be stale
		if err := c.MendMoves(ctx); err != nil {
			return "", err
		}
	}
	for _, spared := range append(c.sparedRows(), c.revisionRow()) {
		if !spared.IsAt(r.Partition, r.Key) {
			continue
		}
		if done, err := spared.Rewrite(ctx); done || err != nil {
			return "", err
		}
	}
	switch {
	case r.Partition == diskPartition && string(r.Key) == outagesKey:
		loss = "the planned outages: plan them again"
	case r.Partition == diskPartition:
		loss = "that this disk is lost or draining: declare it again"
	case jobstore.Owns(r.Partition):
		loss = "a job, or a part of one: submit it again if it has not ended"
	case r.Partition == rowstore.ArchivePartition && strings.HasPrefix(string(r.Key), rootKey):
		loss = "the owner and mode of the root directory: set them again"
	case r.Partition == rowstore.ArchivePartition && strings.HasPrefix(string(r.Key), keystate.RetiredKey):
		loss = "which keys are retired: restart any process that has run since before a rotation"
	}
	return loss, c.SetAside(ctx, r)
}

// movesSeen returns the number of the latest move that has a step recorded in any head.
func (c *Catalog) movesSeen(ctx context.Context) (seen uint64, err error) {
	for partition, err := range c.table.Partitions(ctx, dirPrefix) {
		if id, prefix, ok := parseBucket(partition); err == nil && ok {
			var b bucket
			b, _, err = c.directory(id).get(ctx, prefix)
			seen = max(seen, b.head.Step/uint64(stageCount))
		}
		if encoding.UnlessUnreadable(err) != nil {
			return 0, err
		}
	}
	return seen, nil
}

// MendMoves replaces the move record if it is unreadable, or if its count is lower than that of a move recorded in a head. The new
// count is past all of those. An item that was being moved may be missing then, so the old record is noted as pending.
func (c *Catalog) MendMoves(ctx context.Context) error {
	seen, err := c.movesSeen(ctx)
	if err != nil {
		return err
	}
	r := c.moveRow()
	last, err := r.Read(ctx)
	if encoding.UnlessUnreadable(err) != nil || err == nil && (&MoveState{last: last}).Count() >= seen {
		return err
	}
	if err := c.CheckIsDamage(ctx, r.Stored(), err); err != nil {
		return err
	}
	if err := c.NotePending(ctx, Row{rowstore.ArchivePartition, []byte(moveKey), r.Stored()}); err != nil {
		return err
	}
	// Add one, in case a move has begun but has not yet recorded a step in any head.
	next := noMove(seen + 1)
	next.Indexed = c.Indexed()
	_, err = r.Swap(ctx, next)
	return err
}
