package fta

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"iter"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
)

// rowSource is one of the catalog's ways to list a directory.
type rowSource func(context.Context, catalog.ID) iter.Seq2[*catalog.Entry, error]

// walkPlaces visits all that rows gives below a directory, parents first. visit returns fs.SkipDir to stay out of one.
// Any error ends the walk, since its callers must not act on a part of the truth.
func walkPlaces(ctx context.Context, rows rowSource, top place, visit func(place) error) error {
	for e, err := range rows(ctx, top.Entry.Dir) {
		if err != nil {
			return &fs.PathError{Op: "read", Path: top.path, Err: err}
		}
		p := top.below(e)
		if err = visit(p); err == nil && e.IsDir() {
			err = walkPlaces(ctx, rows, p, visit)
		}
		if err != nil && !errors.Is(err, fs.SkipDir) {
			return err
		}
	}
	return nil
}

// places holds any number of places, and returns them in the order of their keys.
type places struct {
	sorter *spill.Sorter
	count  int64
}

func newPlaces() *places { return &places{sorter: spill.NewSorter(spill.Budget)} }

func (l *places) close() { l.sorter.Close() }

func (l *places) add(key []byte, p place) error {
	l.count++
	value := append(binary.BigEndian.AppendUint64(nil, uint64(p.trashed)), p.path...)
	return l.sorter.Add(key, append(append(value, 0), p.Marshal()...))
}

func (l *places) all() iter.Seq2[place, error] {
	return func(yield func(place, error) bool) {
		for value, err := range l.sorter.Values() {
			var p place
			if err == nil {
				path, encoded, _ := bytes.Cut(value[8:], []byte{0})
				var item *catalog.Item
				if item, _, err = catalog.UnmarshalItem(encoded); err == nil {
					p = place{Item: *item, path: string(path), trashed: int64(binary.BigEndian.Uint64(value))}
				}
			}
			if !yield(p, err) || err != nil {
				return
			}
		}
	}
}
