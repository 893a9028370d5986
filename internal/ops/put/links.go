package put

import (
	"fmt"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
)

// linkTable remembers the first name of each file that has several, so that the others share its data and version.
type linkTable struct {
	pending map[string]*item // first names in the batch being filled, whose entries are not complete yet
	settled *spill.Map
}

func newLinkTable() linkTable { return linkTable{map[string]*item{}, spill.NewMap(spill.Budget)} }

func (t linkTable) close() { t.settled.Close() }

// linkKey identifies a hard-linked file. It includes the time stamps and the size, so that a file that changes between the visits
// to two of its names is stored as two files.
func linkKey(it *item) string {
	st := it.stat
	return fmt.Sprintf("%x %x %x %x %x", st.Inode.Device, st.Inode.Number, st.CTime.UnixNano(), st.MTime.UnixNano(), st.Size)
}

// find returns the first name of the same file, or nil.
func (t linkTable) find(it *item) (*item, error) {
	if !it.entry.Linked {
		return nil, nil
	}
	key := linkKey(it)
	if first := t.pending[key]; first != nil {
		return first, nil
	}
	value, err := t.settled.Get(key)
	if err != nil || value == nil {
		return nil, err
	}
	e, _, err := catalog.UnmarshalEntry(value)
	return &item{entry: e}, err
}

// add notes an item whose last piece has just been packed.
func (t linkTable) add(it *item) {
	if it.entry.Linked && it.first == nil {
		t.pending[linkKey(it)] = it
	}
}

// remember notes that e is a complete entry for the item's file.
func (t linkTable) remember(it *item, e *catalog.Entry) error {
	if !it.entry.Linked || it.first != nil {
		return nil
	}
	return t.settled.Put(linkKey(it), e.Marshal())
}

// settle remembers the pending first names. Call it once the batch's entries are complete.
func (t linkTable) settle() error {
	defer clear(t.pending)
	for _, it := range t.pending {
		if it.err == nil {
			if err := t.remember(it, it.entry); err != nil {
				return err
			}
		}
	}
	return nil
}
