package keystate

import (
	"context"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
)

// RetiredRecord lists the retired keys. A key in Barred must not seal anything new. A key is added to Gone once nothing has been
// found to need it.
type RetiredRecord struct {
	Barred []cryptex.KeyID `cbor:"1,keyasint,omitempty"`
	Gone   []cryptex.KeyID `cbor:"2,keyasint,omitempty"`
	// Indexed is set in format 2. It is here because every commit reads this row, and release 1 refuses a field that it does not
	// know.
	Indexed bool `cbor:"3,keyasint,omitzero"`
}

// Validate accepts any value.
func (*RetiredRecord) Validate() error { return nil }

func (s *State) retiredRow() *rowstore.Row[RetiredRecord, *RetiredRecord] {
	return rowstore.NewArchiveRow[RetiredRecord](s.rows, RetiredKey)
}

// CheckKeys fails if a key that this process has sealed with has been retired, or if the catalog has been rebuilt. Call it before
// a commit, in case the process was paused while that happened.
func (s *State) CheckKeys(ctx context.Context) error {
	values, err := s.fetch(ctx, SecretKey, RetiredKey)
	if err != nil {
		return err
	}
	return s.CheckFetched(values)
}

// CheckFetched is like CheckKeys, for values that have already been fetched.
func (s *State) CheckFetched(values rowstore.Values) error {
	if err := s.checkSame(values); err != nil {
		return err
	}
	s.noteFormat(values)
	retired, err := s.retiredRow().From(values)
	if retired == nil {
		return encoding.WithRepairHint("the record of retired keys", err)
	}
	for _, id := range s.rows.Ring.Used() {
		if slices.Contains(retired.Barred, id) {
			return fault.Errorf(fault.Unavailable, "key %s, which this process has sealed with, has been retired", id)
		}
	}
	return nil
}

// HasRetiredKey reports whether a value is sealed with a retired key that the keyring no longer has. Such a value was written after the
// retirement, by a process that could not commit, so nothing points at it. If the keyring has the key again, the value may have
// been sealed legitimately, and the result is false.
func (s *State) HasRetiredKey(sealed []byte) bool {
	id := cryptex.SealedWith(sealed)
	return slices.Contains(s.retired, id) && !slices.Contains(s.rows.Ring.Keys(), id)
}

// Retire bars a key from sealing, calls unused to make sure that nothing needs the key, and then records it as gone. If unused
// fails, the bar stays. That does little harm: it only stops processes that have run since before the rotation.
func (s *State) Retire(ctx context.Context, id cryptex.KeyID, unused func() error) error {
	note := func(list func(*RetiredRecord) *[]cryptex.KeyID) error {
		for r := s.retiredRow(); ; {
			record, err := r.Read(ctx)
			if err != nil {
				return err
			} else if record == nil {
				record = new(RetiredRecord)
			}
			if ids := list(record); !slices.Contains(*ids, id) {
				*ids = append(*ids, id)
			}
			if done, err := r.Swap(ctx, record); done || err != nil {
				return err
			}
		}
	}
	if err := note(func(r *RetiredRecord) *[]cryptex.KeyID { return &r.Barred }); err != nil {
		return err
	}
	if err := unused(); err != nil {
		return err
	}
	return note(func(r *RetiredRecord) *[]cryptex.KeyID { return &r.Gone })
}
