package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"nlda/internal/store"
)

// archiveRows is one reading of some of the rows that concern the whole archive, with their spares.
type archiveRows struct {
	*Catalog
	values map[string][][]byte
}

func (c *Catalog) readArchiveRows(ctx context.Context, keys ...[]byte) (archiveRows, error) {
	var all [][]byte
	for _, key := range keys {
		all = append(all, key, spareKey(key))
	}
	values, err := c.table.Get(ctx, archivePartition, all...)
	rows := archiveRows{c, map[string][][]byte{}}
	for i := 0; err == nil && i < len(keys); i++ {
		rows.values[string(keys[i])] = values[2*i : 2*i+2]
	}
	return rows, err
}

func (r archiveRows) of(key []byte) [][]byte { return r.values[string(key)] }

func (c *Catalog) secretRow() *row[secretRecord, *secretRecord] {
	return &row[secretRecord, *secretRecord]{Catalog: c, partition: archivePartition, key: secretKey}
}

func (r archiveRows) secret() (*secretRecord, error) {
	record, err := r.secretRow().from(r.of(secretKey))
	if record == nil {
		err = cmp.Or(err, errMissing)
	}
	return record, err
}

// checkSame makes sure that the table still holds the catalog that was opened. On Ceph, a rebuild puts a new catalog in the same
// place, and names have other hashes in it.
func (r archiveRows) checkSame() error {
	if record, err := r.secret(); errors.Is(err, errMissing) || err == nil && record.NameSecret != r.nameSecret {
		return fmt.Errorf("the catalog: %w", store.ErrReplaced)
	}
	return nil
}

// sparedRow is a row that has a spare, whatever the type of its record.
type sparedRow interface {
	keys() [][]byte
	syncSpare(context.Context, [][]byte) error
	rewrite(context.Context) (bool, error)
}

func (c *Catalog) sparedRows() []sparedRow {
	return []sparedRow{c.secretRow(), c.retiredRow(), c.keysRow(), c.moveRow(), c.rootRow()}
}

// NeedsReopening reports whether the catalog has been replaced since Open, or names another key to seal with.
func (c *Catalog) NeedsReopening(ctx context.Context) bool {
	rows, err := c.readArchiveRows(ctx, secretKey, retiredKey, keysKey)
	if err != nil {
		return errors.Is(err, store.ErrReplaced)
	}
	return rows.checkSame() != nil || rows.sealingKey() != c.ring.Current()
}

// CheckSame returns store.ErrReplaced if the table no longer holds the catalog that was opened.
func (c *Catalog) CheckSame(ctx context.Context) error {
	rows, err := c.readArchiveRows(ctx, secretKey)
	if err != nil {
		return err
	}
	return rows.checkSame()
}

// SyncSpares updates the spares that are out of date because release 1 has written only the first copy.
func (c *Catalog) SyncSpares(ctx context.Context) error {
	rows, err := c.readArchiveRows(ctx, secretKey, retiredKey, keysKey, moveKey, rootKey)
	if err != nil {
		return err
	} else if err := rows.checkKeys(); err != nil {
		return err
	}
	for _, r := range c.sparedRows() {
		if err := r.syncSpare(ctx, rows.of(r.keys()[0])); err != nil {
			return err
		}
	}
	return nil
}
