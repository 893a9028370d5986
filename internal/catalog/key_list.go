package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
)

// keysRecord lists the keys that the archive has had, oldest first. This list, and not the order of a keyring's lines, decides
// which key seals new data. A catalog from release 1 has no list until its keys are next changed.
type keysRecord struct {
	Keys []cryptex.KeyID `cbor:"1,keyasint"`
}

func (*keysRecord) validate() error { return nil }

func (c *Catalog) keysRow() *row[keysRecord, *keysRecord] {
	return &row[keysRecord, *keysRecord]{Catalog: c, partition: archivePartition, key: keysKey}
}

// withoutRetired returns the keys among ids that may still seal new data.
func (r archiveRows) withoutRetired(ids []cryptex.KeyID) []cryptex.KeyID {
	retired, _ := r.retiredRow().from(r.of(retiredKey)) // if it is damaged, every commit fails anyway
	return slices.DeleteFunc(slices.Clone(ids), func(id cryptex.KeyID) bool { return retired != nil && slices.Contains(retired.Barred, id) })
}

// sealingKey returns the newest of the keyring's keys that is not retired.
func (r archiveRows) sealingKey() cryptex.KeyID {
	list, _ := r.keysRow().from(r.of(keysKey)) // without the list, fall back on the keyring's order
	held := r.withoutRetired(r.ring.Keys())
	if list != nil {
		for _, id := range slices.Backward(list.Keys) {
			if slices.Contains(held, id) {
				return id
			}
		}
	}
	if len(held) == 0 {
		return r.ring.Current()
	}
	return held[len(held)-1]
}

// ListedKeys returns the archive's keys that are not retired, oldest first, or nil if the catalog has no list.
func (c *Catalog) ListedKeys(ctx context.Context) ([]cryptex.KeyID, error) {
	rows, err := c.readArchiveRows(ctx, retiredKey, keysKey)
	if err != nil {
		return nil, err
	}
	list, err := c.keysRow().from(rows.of(keysKey))
	if list == nil {
		return nil, withRepairHint("the list of keys", err)
	}
	return rows.withoutRetired(list.Keys), nil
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

// ListKeys adds the keys of a keyring to the list, in its order. It refuses if the list has a key that the keyring lacks.
func (c *Catalog) ListKeys(ctx context.Context, ring *cryptex.Keyring) error {
	for r := c.keysRow(); ; {
		rows, err := c.readArchiveRows(ctx, secretKey, retiredKey, keysKey)
		if err != nil {
			return err
		}
		list, err := r.from(rows.of(keysKey))
		if err != nil {
			return err
		}
		list = cmp.Or(list, new(keysRecord))
		unlisted := slices.DeleteFunc(ring.Keys(), func(id cryptex.KeyID) bool { return slices.Contains(list.Keys, id) })
		if len(unlisted) == 0 {
			return nil
		}
		if err := rows.checkKeys(); err != nil {
			return err
		}
		if err := CheckKeyring(ring, rows.withoutRetired(list.Keys)); err != nil {
			return err
		}
		if done, err := r.swap(ctx, &keysRecord{append(list.Keys, unlisted...)}); done || err != nil {
			return err
		}
	}
}

// asDamage turns the error for a missing key into one for damage, if the sealed value names a key that the archive has never had.
func (c *Catalog) asDamage(ctx context.Context, sealed []byte, err error) error {
	if !errors.Is(err, cryptex.ErrUnknownKey) {
		return err
	}
	if list, _ := c.keysRow().read(ctx); list != nil && !slices.Contains(list.Keys, cryptex.SealedWith(sealed)) {
		return fault.Errorf(fault.Lost, "a catalog record is damaged: it names a key that the archive has never had")
	}
	return err
}

// Retired reports whether a key had been retired when the catalog was opened. Nothing that is sealed with such a key is needed.
func (c *Catalog) Retired(id cryptex.KeyID) bool { return slices.Contains(c.retired, id) }

// RelistKeys replaces the list with the keyring's keys. It is for a rebuild that has read every stripe with this keyring. Keys
// that were already listed keep their order.
func (c *Catalog) RelistKeys(ctx context.Context) error {
	r, held := c.keysRow(), c.ring.Keys()
	list, err := r.read(ctx)
	if unlessUnreadable(err) != nil {
		return err
	}
	kept := slices.DeleteFunc(cmp.Or(list, new(keysRecord)).Keys, func(id cryptex.KeyID) bool { return !slices.Contains(held, id) })
	return r.write(ctx, &keysRecord{append(kept, slices.DeleteFunc(held, func(id cryptex.KeyID) bool { return slices.Contains(kept, id) })...)})
}
