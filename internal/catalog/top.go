package catalog

import "context"

// topRecord has the attributes of the root directory, which is in no other and so has no entry.
type topRecord struct {
	Mode uint32 `cbor:"1,keyasint"`
	UID  uint32 `cbor:"2,keyasint,omitzero"`
	GID  uint32 `cbor:"3,keyasint,omitzero"`
}

func (t *topRecord) validate() error {
	e := t.entry()
	e.Name = "root"
	return e.validate()
}

func (t *topRecord) entry() *Entry {
	e := Root()
	if t != nil {
		e.Mode, e.UID, e.GID = t.Mode, t.UID, t.GID
	}
	return e
}

func (c *Catalog) topRow() *row[topRecord, *topRecord] {
	return &row[topRecord, *topRecord]{Catalog: c, partition: archivePartition, key: rootKey}
}

// Top is Root with the owner and mode that it has been given. It is never nil, even with an error.
func (c *Catalog) Top(ctx context.Context) (*Entry, error) {
	record, err := c.topRow().read(ctx)
	return record.entry(), err
}

// EditTop is Edit for the root's owner and mode. A record that cannot be read counts as none.
func (c *Catalog) EditTop(ctx context.Context, edit *Edit) error {
	for r := c.topRow(); !edit.Done; {
		record, err := r.read(ctx)
		if err != nil && !unreadable(err) {
			return err
		}
		now := record.entry()
		next := edit.To(now)
		if next == now {
			return nil
		}
		if edit.Done, err = r.swap(ctx, &topRecord{next.Mode, next.UID, next.GID}); err != nil {
			return err
		}
	}
	return nil
}
