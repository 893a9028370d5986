package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
)

// keysRecord lists the keys that the archive has had, oldest first. It is the catalog, and not the order of a keyring's lines, that
// says which key seals new data. A catalog from release 1 has no list until its keys are next changed.
type keysRecord struct {
	Keys []cryptex.KeyID `cbor:"1,keyasint"`
}

func (*keysRecord) validate() error { return nil }

func (c *Catalog) keysRow() *row[keysRecord, *keysRecord] {
	return &row[keysRecord, *keysRecord]{Catalog: c, partition: archivePartition, key: keysKey}
}

// withoutRetired returns those of some keys that may still seal.
func (r archiveRows) withoutRetired(ids []cryptex.KeyID) []cryptex.KeyID {
	retired, _ := r.retiredRow().from(r.of(retiredKey)) // damage to it stops the writers
	return slices.DeleteFunc(slices.Clone(ids), func(id cryptex.KeyID) bool { return retired != nil && slices.Contains(retired.Barred, id) })
}

// sealingKey returns the newest of the keyring's keys that is not retired.
func (r archiveRows) sealingKey() cryptex.KeyID {
	list, _ := r.keysRow().from(r.of(keysKey)) // without it, the keyring's order is the best there is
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
		return nil, needsRepair("the list of keys", err)
	}
	return rows.withoutRetired(list.Keys), nil
}

// CheckKeyring makes sure that a keyring has all of some keys. A change to one that has not would leave two keyrings, each
// with a key that the other lacks.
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
		if err := cmp.Or(rows.checkKeys(), CheckKeyring(ring, rows.withoutRetired(list.Keys))); err != nil {
			return err
		}
		if done, err := r.swap(ctx, &keysRecord{append(list.Keys, unlisted...)}); done || err != nil {
			return err
		}
	}
}

// asDamage turns the error for a key that the keyring lacks into that for damage, if the archive has never had such a key.
func (c *Catalog) asDamage(ctx context.Context, sealed []byte, err error) error {
	if !errors.Is(err, cryptex.ErrUnknownKey) {
		return err
	}
	if list, _ := c.keysRow().read(ctx); list != nil && !slices.Contains(list.Keys, cryptex.SealedWith(sealed)) {
		return fault.Errorf(fault.Lost, "a catalog record is damaged: it names a key that the archive has never had")
	}
	return err
}

// Retired reports whether a key had been retired when the catalog was opened, so that nothing it seals is needed.
func (c *Catalog) Retired(id cryptex.KeyID) bool { return slices.Contains(c.retired, id) }

// RelistKeys makes the list that of the keyring, for a rebuild that has read every stripe with it. Keys that were listed keep their order.
func (c *Catalog) RelistKeys(ctx context.Context) error {
	r, held := c.keysRow(), c.ring.Keys()
	list, err := r.read(ctx)
	if unlessUnreadable(err) != nil {
		return err
	}
	kept := slices.DeleteFunc(cmp.Or(list, new(keysRecord)).Keys, func(id cryptex.KeyID) bool { return !slices.Contains(held, id) })
	return r.write(ctx, &keysRecord{append(kept, slices.DeleteFunc(held, func(id cryptex.KeyID) bool { return slices.Contains(kept, id) })...)})
}
