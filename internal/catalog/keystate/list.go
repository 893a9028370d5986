package keystate

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
)

// ListRecord lists the keys that the archive has had, oldest first. This list, and not the order of a keyring's lines, decides
// which key seals new data. A catalog from release 1 has no list until its keys are next changed.
type ListRecord struct {
	Keys []cryptex.KeyID `cbor:"1,keyasint"`
}

// Validate accepts any value.
func (*ListRecord) Validate() error { return nil }

func (s *State) listRow() *rowstore.Row[ListRecord, *ListRecord] {
	return rowstore.NewArchiveRow[ListRecord](s.rows, ListKey)
}

// withoutRetired returns the keys among ids that may still seal new data.
func (s *State) withoutRetired(values rowstore.Values, ids []cryptex.KeyID) []cryptex.KeyID {
	retired, _ := s.retiredRow().From(values) // if it is damaged, every commit fails anyway
	return slices.DeleteFunc(slices.Clone(ids), func(id cryptex.KeyID) bool { return retired != nil && slices.Contains(retired.Barred, id) })
}

// SealingKey returns the newest of the keyring's keys that is not retired.
func (s *State) SealingKey(values rowstore.Values) cryptex.KeyID {
	list, err := s.listRow().From(values) // without the list, fall back on the keyring's order
	held := s.withoutRetired(values, s.rows.Ring.Keys())
	if errors.Is(err, cryptex.ErrUnknownKey) {
		// This keyring is out of date. Its last key may be one that no other keyring has, from a rotation that lost a race. The key that
		// seals the secret is surely one of the archive's.
		list = &ListRecord{[]cryptex.KeyID{cryptex.SealedWith(values[SecretKey])}}
	}
	if list != nil {
		for _, id := range slices.Backward(list.Keys) {
			if slices.Contains(held, id) {
				return id
			}
		}
	}
	if len(held) == 0 {
		return s.rows.Ring.Current()
	}
	return held[len(held)-1]
}

// ListedKeys returns the archive's keys that are not retired, oldest first, or nil if the catalog has no list.
func (s *State) ListedKeys(ctx context.Context) ([]cryptex.KeyID, error) {
	values, err := s.fetch(ctx, RetiredKey, ListKey)
	if err != nil {
		return nil, err
	}
	list, err := s.listRow().From(values)
	if list == nil {
		return nil, encoding.WithRepairHint("the list of keys", err)
	}
	return s.withoutRetired(values, list.Keys), nil
}

// CheckKeyring makes sure that a keyring has all of the needed keys. Changing a keyring that lacks one would leave two keyrings,
// each with a key that the other lacks.
func CheckKeyring(ring *cryptex.Keyring, needed []cryptex.KeyID) error {
	for _, id := range needed {
		if !slices.Contains(ring.Keys(), id) {
			return fault.Errorf(fault.Denied, "this keyring is out of date, since it lacks key %s: copy the newest one here, from the mover that last changed it", id)
		}
	}
	return nil
}

// AddToKeyList adds the keys of a keyring to the list, in its order. It refuses if the list has a key that the keyring lacks.
func (s *State) AddToKeyList(ctx context.Context, ring *cryptex.Keyring) error {
	for r := s.listRow(); ; {
		values, err := s.fetch(ctx, SecretKey, RetiredKey, ListKey)
		if err != nil {
			return err
		}
		list, err := r.From(values)
		if err != nil {
			return err
		}
		list = cmp.Or(list, new(ListRecord))
		unlisted := slices.DeleteFunc(ring.Keys(), func(id cryptex.KeyID) bool { return slices.Contains(list.Keys, id) })
		if len(unlisted) == 0 {
			return nil
		}
		if err := s.CheckFetched(values); err != nil {
			return err
		}
		if err := CheckKeyring(ring, s.withoutRetired(values, list.Keys)); err != nil {
			return err
		}
		if done, err := r.Swap(ctx, &ListRecord{append(list.Keys, unlisted...)}); done || err != nil {
			return err
		}
	}
}

// AsDamage turns the error for a missing key into one for damage, if the sealed value names a key that the archive has never had.
func (s *State) AsDamage(ctx context.Context, sealed []byte, err error) error {
	if !errors.Is(err, cryptex.ErrUnknownKey) {
		return err
	}
	if list, _ := s.listRow().Read(ctx); list != nil && !slices.Contains(list.Keys, cryptex.SealedWith(sealed)) {
		return fault.Errorf(fault.Lost, "a catalog record is damaged: it names a key that the archive has never had")
	}
	return err
}

// CheckIsDamage fails if a value could not be opened, with the error unreadable, only for want of a key of the archive. Such a value
// must not be mended. Checking the keyring beforehand is not enough, since the key may be newer than that check.
func (s *State) CheckIsDamage(ctx context.Context, sealed []byte, unreadable error) error {
	if !errors.Is(unreadable, cryptex.ErrUnknownKey) {
		return nil
	}
	id := cryptex.SealedWith(sealed)
	listed, err := s.ListedKeys(ctx)
	if slices.Contains(listed, id) {
		return cmp.Or(CheckKeyring(s.rows.Ring, []cryptex.KeyID{id}), fault.Errorf(fault.Unavailable, "the keys have changed meanwhile: run this again"))
	} else if errors.Is(err, fault.Lost) {
		return nil
	}
	return err
}

// Retired reports whether a key had been retired when the catalog was opened. Nothing that is sealed with such a key is needed.
func (s *State) Retired(id cryptex.KeyID) bool { return slices.Contains(s.retired, id) }

// RelistKeys replaces the list with the keyring's keys. It is for a rebuild that has read every stripe with this keyring. Keys
// that were already listed keep their order.
func (s *State) RelistKeys(ctx context.Context) error {
	r, held := s.listRow(), s.rows.Ring.Keys()
	list, err := r.Read(ctx)
	if encoding.UnlessUnreadable(err) != nil {
		return err
	}
	kept := slices.DeleteFunc(cmp.Or(list, new(ListRecord)).Keys, func(id cryptex.KeyID) bool { return !slices.Contains(held, id) })
	return r.Write(ctx, &ListRecord{append(kept, slices.DeleteFunc(held, func(id cryptex.KeyID) bool { return slices.Contains(kept, id) })...)})
}
