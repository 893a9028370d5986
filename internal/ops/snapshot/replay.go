package snapshot

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/format"
)

// Replay yields what a snapshot of format 2 amounts to, as one of format 1 would have it: the stripes that it covers, and then its
// items, each after its directory. files yields the records of each of its files, oldest first.
func Replay(files []iter.Seq2[*catalog.SnapshotRecord, error]) iter.Seq2[*catalog.SnapshotRecord, error] {
	return func(yield func(*catalog.SnapshotRecord, error) bool) {
		r := &replayer{
			yield: yield, byName: spill.NewSorter(spill.Budget), moves: spill.NewSorter(spill.Budget),
			covered: spill.NewMap(spill.Budget), pages: spill.NewMap(spill.Budget), marks: spill.NewMap(spill.Budget),
		}
		defer r.close()
		err := r.read(files)
		for _, step := range []func() error{r.fold, r.walkAll, r.putBackMoved} {
			if err == nil {
				err = step()
			}
		}
		if err != nil && !errors.Is(err, errStopped) {
			yield(nil, err)
		}
	}
}

var errStopped = errors.New("the reader has stopped")

// pageSize is about how many bytes of a directory's items are kept together.
const pageSize = 64 << 10

type replayer struct {
	yield func(*catalog.SnapshotRecord, error) bool
	// byName has the records of items and of cleared names, by name and then in their order. moves has the last file's moves, latest
	// first.
	byName, moves *spill.Sorter
	covered       *spill.Map
	// pages has the items that are left in each directory, by its id and a page number.
	pages *spill.Map
	// marks has what is known of the directories, and of the files that were moved.
	marks *spill.Map
}

// The marks.
const (
	wanted  byte = iota + 1 // it was moved, and has not been met yet
	inTrash                 // it has been yielded, in the trash or below it
	inTree
)

func (r *replayer) close() {
	r.byName.Close()
	r.moves.Close()
	for _, m := range []*spill.Map{r.covered, r.pages, r.marks} {
		m.Close()
	}
}

func (r *replayer) mark(key string) (byte, error) {
	value, err := r.marks.Get(key)
	return append(value[:len(value):len(value)], 0)[0], err
}

// identity returns what an item keeps through a move. The names of a hard-linked file share a version, so such an item has another
// identity under each name.
func identity(dir catalog.ID, name string, e *catalog.Entry) string {
	switch {
	case e.IsDir():
		return string(e.Dir[:])
	case e.Linked:
		return string(e.Version[:]) + string(dir[:]) + name
	}
	return string(e.Version[:])
}

func identities(m *format.Moved) []string {
	return []string{identity(m.From.Dir, m.From.Entry.Name, m.From.Entry), identity(m.To, m.As, m.From.Entry)}
}

func nameOf(record *catalog.SnapshotRecord) []byte {
	dir := record.Cleared
	if record.Item != nil {
		dir = record.Item.Dir
	}
	return slices.Concat(dir[:], record.Hash[:])
}

func (r *replayer) read(files []iter.Seq2[*catalog.SnapshotRecord, error]) error {
	var count uint64
	for i, records := range files {
		for record, err := range records {
			switch count++; {
			case err != nil:
			case record.Moved != nil && i == len(files)-1: // a later file has the names of an earlier one's moves
				err = r.moves.Add(binary.BigEndian.AppendUint64(nil, ^record.Moved.Number), record.Marshal())
				for _, key := range identities(record.Moved) {
					err = errors.Join(err, r.marks.Put(key, []byte{wanted}))
				}
			case record.Moved != nil:
			case record.Item != nil || record.Cleared != catalog.ID{}:
				err = r.byName.Add(binary.BigEndian.AppendUint64(nameOf(record), count), record.Marshal())
			default:
				if err = r.covered.Put(string(record.Covers[:]), []byte{1}); !r.yield(record, nil) {
					return errStopped
				}
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func pageKey(dir catalog.ID, n int) string { return string(dir[:]) + strconv.Itoa(n) }

// fold keeps the items that come after the last clearing of their name, and puts them in pages.
func (r *replayer) fold() error {
	var name, page []byte
	pages, nameStart := 0, 0
	endPage := func() (err error) {
		if len(page) > 0 {
			err = r.pages.Put(pageKey(catalog.ID(name), pages), page)
			pages, page = pages+1, nil
		}
		return err
	}
	for value, err := range r.byName.Values() {
		var record *catalog.SnapshotRecord
		if err == nil {
			record, err = format.UnmarshalSnapshotRecord(value)
		}
		if err != nil {
			return err
		}
		if next := nameOf(record); !bytes.Equal(next, name) {
			otherDir := name != nil && catalog.ID(next) != catalog.ID(name)
			if otherDir || len(page) >= pageSize {
				if err := endPage(); err != nil {
					return err
				}
			}
			if name, nameStart = next, len(page); otherDir {
				pages = 0
			}
		}
		if record.Item == nil {
			page = page[:nameStart]
		} else {
			page = append(page, record.Item.Marshal()...)
		}
	}
	return endPage()
}

func (r *replayer) walkAll() error { return r.walk(catalog.RootID, inTree) }

// walk yields what is below a directory. It leaves the trash until the rest is done, so that a directory which the snapshot has both
// in the tree and in the trash comes back in the tree.
func (r *replayer) walk(top catalog.ID, where byte) error {
	trash := spill.NewSorter(spill.Budget)
	defer trash.Close()
	var count uint64
	err := r.descend(top, where, func(it *catalog.Item) error {
		count++
		return trash.Add(binary.BigEndian.AppendUint64(nil, count), it.Marshal())
	})
	if err != nil {
		return err
	}
	for value, err := range trash.Values() {
		var it *catalog.Item
		if err == nil {
			it, _, err = catalog.UnmarshalItem(value)
		}
		if err == nil {
			err = r.emit(it, inTrash, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// descend emits the items of a directory. Unless postpone is nil, it is given those in the trash instead.
func (r *replayer) descend(dir catalog.ID, where byte, postpone func(*catalog.Item) error) error {
	if err := r.marks.Put(string(dir[:]), []byte{where}); err != nil {
		return err
	}
	for n := 0; ; n++ {
		page, err := r.pages.Get(pageKey(dir, n))
		if page == nil {
			return err
		}
		for len(page) > 0 {
			var it *catalog.Item
			if it, page, err = catalog.UnmarshalItem(page); err == nil && it.Entry.Trashed != 0 && postpone != nil {
				err = postpone(it)
			} else if err == nil {
				err = r.emit(it, where, postpone)
			}
			if err != nil {
				return err
			}
		}
	}
}

// emit yields an item and all below it, unless it is a directory that has been yielded.
func (r *replayer) emit(it *catalog.Item, where byte, postpone func(*catalog.Item) error) error {
	e, key := *it.Entry, identity(it.Dir, it.Entry.Name, it.Entry) // the reader may change the item
	mark, err := r.mark(key)
	switch {
	case err != nil || e.IsDir() && mark > wanted:
		return err
	case !r.yield(&catalog.SnapshotRecord{Item: it}, nil):
		return errStopped
	case e.IsDir():
		return r.descend(e.Dir, where, postpone)
	case mark != 0:
		return r.marks.Put(key, []byte{where})
	}
	return nil
}

// putBackMoved yields the items that were missed because they were being moved.
func (r *replayer) putBackMoved() error {
	// An item that was moved twice may have a place by one of the moves only.
	for _, lastResort := range []bool{false, true} {
		for value, err := range r.moves.Values() {
			var record *catalog.SnapshotRecord
			if err == nil {
				record, err = format.UnmarshalSnapshotRecord(value)
			}
			if err == nil {
				err = r.putBack(record.Moved, lastResort)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// putBack puts an item where it came from, if that is in the tree, and otherwise where it went.
func (r *replayer) putBack(m *format.Moved, lastResort bool) error {
	e, keys := m.From.Entry, identities(m)
	var marks [4]byte
	for i, key := range append(keys, string(m.From.Dir[:]), string(m.To[:])) {
		var err error
		if marks[i], err = r.mark(key); err != nil {
			return err
		}
	}
	covered, err := r.covered.Get(string(e.Origin[:]))
	it, where := &catalog.Item{Dir: m.To, Entry: e.Renamed(m.As)}, marks[3]
	switch from := marks[2]; {
	case err != nil || max(marks[0], marks[1]) > wanted:
		return err
	case from == inTree && e.Trashed == 0:
		it, where = &m.From, inTree
	case where == inTree:
	case !lastResort:
		return nil
	case where == inTrash:
	case from > wanted:
		it, where = &m.From, inTrash
	case covered == nil: // a rebuild finds it in its stripe
		return nil
	default:
		it, where = &catalog.Item{Dir: catalog.RootID, Entry: e.Renamed(fmt.Sprint("lost+found.", m.Number))}, inTree
	}
	if err := r.emit(it, where, nil); err != nil {
		return err
	}
	return errors.Join(r.marks.Put(keys[0], []byte{where}), r.marks.Put(keys[1], []byte{where}))
}
