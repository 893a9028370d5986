package tree

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"iter"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// RowSource is one of the catalog's ways to list a directory.
type RowSource func(context.Context, catalog.ID) iter.Seq2[*catalog.Entry, error]

// WalkPlaces visits all that rows lists below a directory, parents first. visit returns fs.SkipDir to stay out of a directory. Any
// other error ends the walk, since the callers must not act on an incomplete listing.
func WalkPlaces(ctx context.Context, rows RowSource, top Place, visit func(Place) error) error {
	for e, err := range rows(ctx, top.Entry.Dir) {
		if err != nil {
			return &fs.PathError{Op: "read", Path: top.Path, Err: err}
		}
		p := top.Below(e)
		if err = visit(p); err == nil && e.IsDir() {
			err = WalkPlaces(ctx, rows, p, visit)
		}
		if err != nil && !errors.Is(err, fs.SkipDir) {
			return err
		}
	}
	return nil
}

// Places holds any number of places, and returns them in the order of their keys.
type Places struct {
	sorter *spill.Sorter
	count  int64
}

// NewPlaces returns an empty set. The caller closes it.
func NewPlaces() *Places { return &Places{sorter: spill.NewSorter(spill.Budget)} }

// Close frees the set's temporary file, if any.
func (l *Places) Close() { l.sorter.Close() }

// Len returns how many places have been added.
func (l *Places) Len() int64 { return l.count }

// Add adds a place, to be sorted by a key.
func (l *Places) Add(key []byte, p Place) error {
	l.count++
	value := append(binary.BigEndian.AppendUint64(nil, uint64(p.TrashedAt)), p.Path...)
	return l.sorter.Add(key, append(append(value, 0), p.Marshal()...))
}

// All yields the places in the order of their keys. Their Parent is nil, since the set does not keep it.
func (l *Places) All() iter.Seq2[Place, error] {
	return func(yield func(Place, error) bool) {
		for value, err := range l.sorter.Values() {
			var p Place
			if err == nil {
				path, encoded, _ := bytes.Cut(value[8:], []byte{0})
				var item *catalog.Item
				if item, _, err = catalog.UnmarshalItem(encoded); err == nil {
					p = Place{Item: *item, Path: string(path), TrashedAt: int64(binary.BigEndian.Uint64(value))}
				}
			}
			if !yield(p, err) || err != nil {
				return
			}
		}
	}
}

// Place is an entry in the tree or in the trash, with the path that it has or had. TrashedAt is when it went to the trash, by itself
// or with the nearest directory above it that did, and is zero if it is not in the trash.
type Place struct {
	catalog.Item
	Path      string
	TrashedAt int64
	Parent    *catalog.Entry // its directory, if it was reached through that
}

// Node returns the entry and its path.
func (p Place) Node() Node { return Node{p.Path, p.Entry} }

// Below returns the place of an entry in this directory.
func (p Place) Below(e *catalog.Entry) Place {
	return Place{catalog.Item{Dir: p.Entry.Dir, Entry: e}, pathname.Join(p.Path, e.Name), cmp.Or(e.Trashed, p.TrashedAt), p.Entry}
}

// ID returns the short id by which a user tells apart the things in the trash that have had one path.
func (p Place) ID() string {
	id := catalog.DerivedID(p.Dir, p.Entry.Name+string(p.Entry.Tag[:]), p.Entry.Version)
	return hex.EncodeToString(id[:6])
}

// RootPlace returns the place of the root directory.
func RootPlace() Place { return Place{Item: catalog.Item{Entry: catalog.Root()}, Path: "/"} }

// SystemPlace returns the place of the hidden directory that has the snapshots and the parts of large files.
func SystemPlace() Place {
	return Place{Item: catalog.Item{Entry: &catalog.Entry{Mode: posix.TypeDir, Dir: catalog.SystemID}}, Path: catalog.SystemPath}
}

// Concat returns the source that lists what each of several does, in turn.
func Concat(sources ...RowSource) RowSource {
	return func(ctx context.Context, dir catalog.ID) iter.Seq2[*catalog.Entry, error] {
		return func(yield func(*catalog.Entry, error) bool) {
			for _, rows := range sources {
				for e, err := range rows(ctx, dir) {
					if !yield(e, err) {
						return
					}
				}
			}
		}
	}
}
