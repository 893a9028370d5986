package catalog

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"nlda/internal/catalog/index"
	"nlda/internal/store"
)

// In format 2, the move of a file leaves a forwarding address, by which a reader that has the file open can find its entry again. The
// addresses share about a million slots, and a new one takes the place of whatever is in its slot. So they need no gc, and are only
// hints: one that is lost, late or damaged costs no more than that reader's read.
const forwardingPrefix = "w/"

// forwarding has both ends of a move, since the file goes back if its destination refuses it.
type forwarding struct {
	Names [2]index.Name `cbor:"1,keyasint"`
}

func (*forwarding) Validate() error { return nil }

func forwardingSlot(v Version) (partition string, key []byte) {
	sum := sha256.Sum256(v[:])
	return fmt.Sprintf("%s%x", forwardingPrefix, sum[0]>>4), sum[1:3]
}

func (c *Catalog) nameOf(it Item) index.Name {
	return index.Name{Dir: it.Dir, Hash: c.Namer(it.Dir).Hash(it.Entry.Name)}
}

// forward must be called before a move gives its item to the destination.
func (c *Catalog) forward(ctx context.Context, m *move) error {
	if e := m.From.Entry; e.Size == e.Holes { // without data, a reader never needs the entry again
		return nil
	}
	partition, key := forwardingSlot(m.From.Entry.Version)
	row := c.index.Seal(partition, key, &forwarding{[2]index.Name{c.nameOf(m.To), c.nameOf(m.From)}})
	_, err := c.table.Apply(ctx, store.Batch{Partition: partition, Set: []store.Row{row}})
	return err
}

// FindAgain returns the entry, in the tree or the trash, that one version of a file has now. It looks under the name that the file had,
// and where it was last moved to. It reports false if the file is in neither place.
func (c *Catalog) FindAgain(ctx context.Context, was Item) (_ Item, found bool, err error) {
	if now, found, err := c.findUnder(ctx, c.nameOf(was), was.Entry); found || err != nil {
		return now, found, err
	}
	if _, err := c.FinishMove(ctx); err != nil {
		return Item{}, false, err
	}
	names := []index.Name{c.nameOf(was)}
	partition, key := forwardingSlot(was.Entry.Version)
	values, err := c.table.Get(ctx, partition, key)
	if err != nil {
		return Item{}, false, err
	}
	if address, err := index.Open[forwarding](c.index, partition, store.Row{Key: key, Value: values[0]}); address != nil {
		names = append(address.Names[:], names...)
	} else if err != nil && !errors.Is(err, index.ErrDamaged) {
		return Item{}, false, err
	}
	for _, name := range names {
		if now, found, err := c.findUnder(ctx, name, was.Entry); found || err != nil {
			return now, found, err
		}
	}
	return Item{}, false, nil
}

func (c *Catalog) findUnder(ctx context.Context, name index.Name, file *Entry) (_ Item, found bool, err error) {
	rows, err := c.UnderNames(ctx, name.Dir, [][16]byte{name.Hash})
	for _, e := range rows[name.Hash] {
		if e.Is(file) && e.Progress == nil && e.Size == file.Size {
			return Item{Dir: name.Dir, Entry: e}, true, nil
		}
	}
	return Item{}, false, err
}
