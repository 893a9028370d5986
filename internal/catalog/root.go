package catalog

import (
	"context"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
)

// rootRecord has the attributes of the root directory, which has no parent and so no entry.
type rootRecord struct {
	Mode uint32 `cbor:"1,keyasint"`
	UID  uint32 `cbor:"2,keyasint,omitzero"`
	GID  uint32 `cbor:"3,keyasint,omitzero"`
}

func (t *rootRecord) Validate() error {
	e := t.entry()
	e.Name = "root"
	return e.Validate()
}

func (t *rootRecord) entry() *Entry {
	e := Root()
	if t != nil {
		e.Mode, e.UID, e.GID = t.Mode, t.UID, t.GID
	}
	return e
}

func (c *Catalog) rootRow() *rowstore.Row[rootRecord, *rootRecord] {
	return rowstore.NewArchiveRow[rootRecord](c.rowStore(), rootKey)
}

// Top returns the root's entry, with its stored owner and mode. The entry is never nil, even with an error.
func (c *Catalog) Top(ctx context.Context) (*Entry, error) {
	record, err := c.rootRow().Read(ctx)
	return record.entry(), err
}

// EditTop is like Edit, for the root's owner and mode. A record that cannot be read counts as absent.
func (c *Catalog) EditTop(ctx context.Context, edit *Edit) error {
	for r := c.rootRow(); !edit.Done; {
		record, err := r.Read(ctx)
		if err != nil && !encoding.IsUnreadable(err) {
			return err
		}
		now := record.entry()
		next := edit.To(now)
		if next == now {
			return nil
		}
		if edit.Done, err = r.Swap(ctx, &rootRecord{next.Mode, next.UID, next.GID}); err != nil {
			return err
		}
	}
	return nil
}
