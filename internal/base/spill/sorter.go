package spill

import (
	"bytes"
	"context"
	"iter"
	"slices"
)

type row struct{ key, value []byte }

// Sorter returns values in the order of their keys.
type Sorter struct {
	room int
	rows []row
	disk *scratch
}

// NewSorter returns a sorter that spills once it holds limit bytes.
func NewSorter(limit int) *Sorter { return &Sorter{room: limit} }

// Add adds a value under a key, which must not be empty. The sorter keeps both slices, so the caller must not change them.
func (s *Sorter) Add(key, value []byte) (err error) {
	if s.disk != nil {
		return s.disk.add(key, value)
	}
	s.rows = append(s.rows, row{key, value})
	s.room -= len(key) + len(value) + rowOverhead
	if s.room >= 0 {
		return nil
	}
	s.disk, err = newScratch("CREATE TABLE kv (key BLOB, value BLOB)")
	if err != nil {
		return err
	}
	for _, r := range s.rows {
		if err := s.disk.add(r.key, r.value); err != nil {
			return err
		}
	}
	s.rows = nil
	return nil
}

// Values yields all that was added. Values with equal keys come in any order.
func (s *Sorter) Values() iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		if s.disk != nil {
			if err := s.fromDisk(yield); err != nil {
				yield(nil, explain(err))
			}
			return
		}
		slices.SortFunc(s.rows, func(a, b row) int { return bytes.Compare(a.key, b.key) })
		for _, r := range s.rows {
			if !yield(r.value, nil) {
				return
			}
		}
	}
}

func (s *Sorter) fromDisk(yield func([]byte, error) bool) error {
	rows, err := s.disk.tx.QueryContext(context.Background(), "SELECT value FROM kv ORDER BY key")
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var value []byte
		if err := rows.Scan(&value); err != nil {
			return err
		}
		if !yield(value, nil) {
			return nil
		}
	}
	return rows.Err()
}

// Close frees the sorter's memory and scratch space.
func (s *Sorter) Close() {
	s.disk.close()
	s.disk, s.rows = nil, nil
}
