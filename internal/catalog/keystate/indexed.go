package keystate

import (
	"cmp"

	"nlda/cryptex"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// Indexed reports whether this process has learnt that the catalog is in format 2. It learns that when it opens the catalog, at the
// start of each change, and before each commit.
func (s *State) Indexed() bool { return s.indexed.Load() }

// NoteIndexed is for a caller that has met a row of format 2.
func (s *State) NoteIndexed() { s.indexed.Store(true) }

// IndexedIn reports whether the record of retired keys among some values is in format 2.
func (s *State) IndexedIn(values rowstore.Values) bool {
	retired, _ := s.retiredRow().From(values)
	return retired != nil && retired.Indexed
}

func (s *State) noteFormat(values rowstore.Values) {
	if !s.Indexed() && s.IndexedIn(values) && s.checkSame(values) == nil {
		s.NoteIndexed()
	}
}

// IndexRing returns the keyring that seals the index. Its key is made from the secret for names.
func (s *State) IndexRing() *cryptex.Keyring { return s.rows.Ring.WithOnly(s.nameSecret) }

// IndexedBatch returns the batch that marks the catalog as being in format 2, unless its retired keys have changed since values were
// fetched.
func (s *State) IndexedBatch(values rowstore.Values) (store.Batch, error) {
	r := s.retiredRow()
	retired, err := r.From(values)
	retired = cmp.Or(retired, new(RetiredRecord))
	retired.Indexed = true
	batch := r.Batch(retired)
	batch.If = []store.Row{{Key: []byte(RetiredKey), Value: r.Stored()}}
	return batch, encoding.WithRepairHint("the record of retired keys", err)
}
