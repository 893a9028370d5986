package catalog

import (
	"context"

	"nlda/internal/store"
)

// Edit changes an item, if it is still there.
type Edit struct {
	Item
	// To is given the item as it is now. It returns the same pointer to change nothing, nil to destroy the item, or a changed
	// copy. For an entry, the copy may come from InTrash, which moves it to the trash. To can be called more than once.
	To func(now *Entry) *Entry
	// Done is set if the change was made.
	Done bool
}

// Edit makes edits durable. After an error, any of them may have been made.
func (c *Catalog) Edit(ctx context.Context, edits ...*Edit) error {
	changes := make([]*Change, len(edits))
	for i, edit := range edits {
		changes[i] = &Change{Parent: ExistingNode(edit.Dir, 0), Entry: edit.Entry, edit: edit.apply}
	}
	err := c.commitLevels(ctx, [][]*Change{changes}, nil)
	for i, edit := range edits {
		edit.Done = edit.Done && err == nil && changes[i].Err == nil
	}
	return err
}

func (e *Edit) apply(ctx context.Context, w *bucketWriter, n *nameRows) error {
	e.Done = false
	now, err := w.current(ctx, n, e.Entry)
	if err != nil || now.entry == nil || !now.entry.Is(e.Entry) {
		return err
	}
	next := e.To(now.entry)
	if next == now.entry {
		return nil
	}
	if next != nil && next.Origin != now.entry.Origin {
		w.name().mustBeLive = true
	}
	e.Done = true
	if next != nil && kindOf(next) != kindOf(now.entry) {
		w.addToTrash(n, next)
		next = nil
	}
	w.set(n, now, next)
	return nil
}

// current returns the stored row that corresponds to like: the one of the same kind and name and, in the trash, of the same tag.
func (w *bucketWriter) current(ctx context.Context, n *nameRows, like *Entry) (slot, error) {
	switch kindOf(like) {
	case kindEntry:
		return n.entry, nil
	case kindCheckpoint:
		return n.checkpoint, nil
	}
	key := trashKey(n, like)
	if s, ok := w.trashed[string(key)]; ok {
		return s, nil
	}
	values, err := w.table.Get(ctx, w.partition(w.was.prefix), key)
	if err != nil {
		return slot{}, err
	}
	return w.open(store.Row{Key: key, Value: values[0]})
}

// set replaces the row that current has returned. That row must exist.
func (w *bucketWriter) set(n *nameRows, now slot, next *Entry) {
	switch kindOf(now.entry) {
	case kindEntry:
		n.entry.entry = next
	case kindCheckpoint:
		n.checkpoint.entry = next
	default:
		w.write(kindTrash, trashKey(n, now.entry), now, next)
	}
}

// EditsAtOnce is how many edits a caller should gather for one call of Edit. It bounds their memory.
const EditsAtOnce = 1000

// Destroy is the To of an edit that removes an entry for good.
func Destroy(*Entry) *Entry { return nil }
