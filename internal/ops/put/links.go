package put

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/scan"
	"nlda/internal/host/posix"
)

// linkTable remembers the first name of each file that has several, so that the others share its data and version.
type linkTable struct {
	pending map[string]*item // first names in the batch being filled, whose entries are not complete yet
	settled *spill.Map
	// late has the new names that wait for the end of the walk, and ended says that their turn has come.
	late  []lateName
	ended bool
}

// lateName is a name that has been put off.
type lateName struct {
	local    scan.Place
	dir      *archiveDir
	name, as string
}

// maxLate bounds the memory of the late names.
const maxLate = 20_000

func newLinkTable() linkTable {
	return linkTable{pending: map[string]*item{}, settled: spill.NewMap(spill.Budget)}
}

func (t *linkTable) close() { t.settled.Close() }

// putOff notes a new name of a hard-linked file, if the archive may have the file's data under a name that the walk has yet to meet.
func (t *linkTable) putOff(it *item) (bool, error) {
	if !it.entry.Linked || it.found.Entry != nil || !it.dir.again || it.entry.Size <= posix.MaxSmall ||
		t.ended || len(t.late) == maxLate || len(it.local.Path) >= syscall.PathMax {
		return false, nil
	}
	if first, err := t.find(it); first != nil || err != nil {
		return false, err
	}
	t.late = append(t.late, lateName{it.local.Place, it.dir, it.name, it.as})
	return true, nil
}

// putLateLinks puts the names that have been put off.
func (w *walker) putLateLinks(ctx context.Context) {
	late := w.links.late
	w.links.late, w.links.ended = nil, true
	for len(late) > 0 && w.going(ctx) {
		var names, as []string
		first := late[0]
		for ; len(late) > 0 && late[0].dir == first.dir && late[0].local == first.local; late = late[1:] {
			names, as = append(names, late[0].name), append(as, late[0].as)
		}
		w.enterParent(first.local, first.dir, nil)
		w.addNames(ctx, names, as, nil, time.Now())
		w.leave(ctx)
	}
	w.queue.Wait()
	w.compareAlike(ctx)
}

// claim reports whether an item may keep the version of e. Names with one version are recalled as one file, so two files that have
// ceased to be one cannot both keep it.
func (t *linkTable) claim(it *item, e *catalog.Entry) (bool, error) {
	if !e.Linked {
		return true, nil
	}
	key, claimant := "version "+string(e.Version[:]), fmt.Sprint(it.stat.Inode)
	if holder, err := t.settled.Get(key); holder != nil || err != nil {
		return string(holder) == claimant, err
	}
	return true, t.settled.Put(key, []byte(claimant))
}

// linkKey identifies a hard-linked file. It includes the time stamps and the size, so that a file that changes between the visits
// to two of its names is stored as two files.
func linkKey(it *item) string {
	st := it.stat
	return fmt.Sprintf("%x %x %x %x %x", st.Inode.Device, st.Inode.Number, st.CTime.UnixNano(), st.MTime.UnixNano(), st.Size)
}

// find returns the first name of the same file, or nil.
func (t *linkTable) find(it *item) (*item, error) {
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
func (t *linkTable) add(it *item) {
	if it.entry.Linked && it.first == nil {
		t.pending[linkKey(it)] = it
	}
}

// remember notes that e is a complete entry for the item's file.
func (t *linkTable) remember(it *item, e *catalog.Entry) error {
	if !it.entry.Linked || it.first != nil {
		return nil
	}
	return t.settled.Put(linkKey(it), e.Marshal())
}

// settle remembers the pending first names. Call it once the batch's entries are complete.
func (t *linkTable) settle() error {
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
