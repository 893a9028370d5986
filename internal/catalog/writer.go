package catalog

import (
	"bytes"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/store"
)

// bucketWriter gathers the rows of one write to a bucket, and keeps its head's totals in step.
type bucketWriter struct {
	*directory
	was  bucket
	head head
	rows []store.Row
	// changed has what the rows change under each name. The last is the name that is being worked on.
	changed []*nameChange
	// trashed has the rows of the trash that are among rows, by key.
	trashed map[string]slot
}

// nameChange is what one write does under one name.
type nameChange struct {
	hash           nameHash
	removed, added []*Entry
	// mustBeLive says that the write must not be made unless the stripes of what it adds are live.
	mustBeLive bool
}

func (d *directory) newWriter(b bucket) *bucketWriter {
	return &bucketWriter{directory: d, was: b, head: b.head}
}

// begin must be called before any row of a name is written.
func (w *bucketWriter) begin(n *nameRows) { w.changed = append(w.changed, &nameChange{hash: n.hash}) }

func (w *bucketWriter) name() *nameChange { return w.changed[len(w.changed)-1] }

func (w *bucketWriter) batch() store.Batch { return w.update(w.was, w.head, w.rows) }

// merge applies a change to the rows of one name.
func (w *bucketWriter) merge(n *nameRows, change *Change) {
	old, e := n.entry.entry, change.Entry
	change.Err = Conflict(old, e.Mode)
	if change.Err != nil {
		return
	}
	w.name().mustBeLive = true
	switch {
	case e.Progress != nil:
		n.checkpoint.entry = e
		return
	case change.Self != nil && change.Self.linked && (old == nil || old.Dir != change.Self.id):
		change.Err = ErrRemoved // entering it again would give it a second parent
		return
	case e.IsDir() && old != nil && change.OwnOnly && old.UID != e.UID:
		change.Err = fault.Errorf(fault.Unavailable, "not stored, because another user has made a directory of that name meanwhile")
		return
	case e.IsDir() && old != nil:
		kept := *e
		kept.Dir, kept.Terms = old.Dir, old.Terms
		e = &kept
		if change.Implied {
			e = old
		}
	case old != nil && (change.Replaces == nil || change.Replaces.Version != old.Version) && !old.SameSource(e):
		change.Err = fault.Errorf(fault.Unavailable, "not stored, because another put has stored a different file under that name meanwhile")
		return
	case old != nil:
		w.addToTrash(n, old.InTrash())
	}
	n.entry.entry, n.checkpoint.entry, change.adopted = e, nil, e.Dir
}

func trashKey(n *nameRows, e *Entry) []byte { return append(n.hash.key(kindTrash), e.Tag[:]...) }

func (w *bucketWriter) addToTrash(n *nameRows, e *Entry) {
	w.write(kindTrash, trashKey(n, e), slot{}, e)
}

// writeName writes what has changed under a name.
func (w *bucketWriter) writeName(before nameRows, n *nameRows) {
	w.write(kindEntry, n.hash.key(kindEntry), before.entry, n.entry.entry)
	w.write(kindCheckpoint, n.hash.key(kindCheckpoint), before.checkpoint, n.checkpoint.entry)
	var was, is slot
	if e := before.entry.entry; e != nil && e.IsDir() {
		was = before.entry
	}
	if e := n.entry.entry; e != nil && e.IsDir() {
		is = n.entry
	}
	w.write(kindSubdir, n.hash.key(kindSubdir), was, is.entry)
}

func (w *bucketWriter) write(kind byte, key []byte, old slot, e *Entry) {
	if e == old.entry {
		return
	}
	row := store.Row{Key: key}
	if e != nil {
		row.Value = encoding.Seal(w.box, key, e)
	}
	if n := w.name(); kind != kindSubdir {
		if old.entry != nil {
			n.removed = append(n.removed, old.entry)
		}
		if e != nil {
			n.added = append(n.added, e)
		}
	}
	w.head.count(-1, kind, old)
	w.head.count(1, kind, slot{e, len(row.Value)})
	if kind == kindTrash {
		if w.trashed == nil {
			w.trashed = map[string]slot{}
		}
		if _, twice := w.trashed[string(key)]; twice {
			w.rows = slices.DeleteFunc(w.rows, func(r store.Row) bool { return bytes.Equal(r.Key, key) })
		}
		w.trashed[string(key)] = slot{e, len(row.Value)}
	}
	w.rows = append(w.rows, row)
}
