// Package keys lists, rotates and retires an archive's keys, and reseals what an old key sealed.
package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/host/keyfile"
	"nlda/internal/ops/gc"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
)

// Archive is what this package needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	gc.Archive // since resealing collects garbage
	CheckKeyring(context.Context) error
}

// Key says what one key of the archive seals.
type Key struct {
	ID      string
	Current bool // it seals new data
	// Missing says that the keyring lacks it, although something needs it.
	Missing       bool
	Stripes, Rows int64 // how many stripes, and rows of the catalog, it seals
}

// List reads the whole catalog, and returns the keys, oldest first.
func List(ctx context.Context, a Archive) ([]Key, error) {
	rows, err := a.Catalog().RowsByKey(ctx)
	if err != nil {
		return nil, report.ExplainStop(ctx, err)
	}
	stripes := map[cryptex.KeyID]int64{}
	for record, err := range a.Catalog().Stripes(ctx) {
		switch {
		case errors.Is(err, cryptex.ErrUnknownKey) || catalog.IsBadStripe(err): // its row has been counted
		case err != nil:
			return nil, report.ExplainStop(ctx, err)
		case record.State != catalog.Dead:
			stripes[record.Key]++
			rows[record.Key] += 0 // so that it is listed
		}
	}
	ring := a.Stripes().Ring
	listed, _ := a.Catalog().ListedKeys(ctx) // without the list, the keys that seal anything still show
	for _, id := range listed {
		rows[id] += 0
	}
	ids := ring.Keys()
	held := len(ids)
	for id := range rows {
		if !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	keys := make([]Key, len(ids))
	for i, id := range ids {
		keys[i] = Key{ID: id.String(), Current: id == ring.Current(), Missing: i >= held, Stripes: stripes[id], Rows: rows[id]}
	}
	return keys, nil
}

// archiveKeys returns the keys that a keyring must have to be up to date, the newest last. A catalog written by release 1 has no
// list of keys, so the keys that seal its rows are included too.
func archiveKeys(ctx context.Context, a Archive) ([]cryptex.KeyID, error) {
	listed, err := a.Catalog().ListedKeys(ctx)
	if err != nil {
		return nil, err
	} else if len(listed) == 0 {
		listed = []cryptex.KeyID{a.Stripes().Ring.Current()}
	}
	rows, err := a.Catalog().RowsByKey(ctx)
	maps.DeleteFunc(rows, func(_ cryptex.KeyID, n int64) bool { return n == 1 }) // a lone row with a key of its own is probably damaged
	return append(slices.Collect(maps.Keys(rows)), listed...), err
}

// Options changes how Archive.RotateKey and Archive.RetireKey change the keyring.
type Options struct {
	// Force concerns a keyring that is read and written by commands named in the config. It goes ahead although another process has
	// begun to change that keyring. If that process is still alive, a key can be lost.
	Force bool
}

// changeKeyring refuses if the keyring lacks a key of the archive. Otherwise it gives change the keyring with the current key last,
// stores the result, and then lists its keys in the catalog. A key that is not listed seals nothing.
func changeKeyring(ctx context.Context, a Archive, opts Options, change func(*cryptex.Keyring) (*cryptex.Keyring, error)) error {
	if a.Config().KeyringCommand != "" {
		unlock, err := a.Catalog().LockKeyring(ctx, opts.Force)
		if err != nil {
			return err
		}
		defer unlock()
	}
	var next *cryptex.Keyring
	err := keyfile.Change(ctx, a.Config(), a.Stripes().Ring.Archive(), func(ring *cryptex.Keyring) (*cryptex.Keyring, error) {
		needed, err := archiveKeys(ctx, a)
		if err == nil {
			err = catalog.CheckKeyring(ring, needed)
		}
		if err != nil {
			return nil, err
		}
		next, err = change(ring.WithCurrent(needed[len(needed)-1]))
		return next, err
	})
	if err != nil {
		return err
	}
	return a.Catalog().AddToKeyList(ctx, next)
}

// Rotate adds a new key to the keyring, and returns its id. The key seals new data once the archive is opened again, and all old
// data stays readable. Every mover needs the new keyring before it can read what another has sealed with it. Rotate returns
// fault.Denied if the keyring lacks a key of the archive.
func Rotate(ctx context.Context, a Archive, opts Options) (id string, err error) {
	err = a.Change(ctx, false, func() error {
		return changeKeyring(ctx, a, opts, func(ring *cryptex.Keyring) (*cryptex.Keyring, error) {
			ring = ring.Rotated()
			id = ring.Current().String()
			return ring, nil
		})
	})
	return id, err
}

// ResealSummary counts the stripes and the rows of the catalog that Archive.Reseal has sealed with the current key.
type ResealSummary struct{ Stripes, Rows int64 }

// Reseal copies the stripes of older keys to new ones, and seals the catalog again, all with the current key. It collects garbage as
// it goes, as gc.Collect does, and needs room for a second copy of what it reseals.
func Reseal(ctx context.Context, a Archive, watch report.Watch) (s ResealSummary, err error) {
	if err := a.CheckKeyring(ctx); err != nil {
		return s, report.ExplainStop(ctx, err)
	}
	collected, err := gc.CollectOldKeys(ctx, a, watch)
	s.Stripes = collected.Repacked
	if err != nil {
		return s, err
	}
	if s.Rows, err = a.Catalog().Reseal(ctx); err != nil {
		return s, report.ExplainStop(ctx, err)
	} else if err := a.Acknowledge(ctx, revision.Few, nil); err != nil {
		return s, err
	}
	keys, err := List(ctx, a)
	for _, key := range keys {
		if !key.Current && key.Stripes+key.Rows > 0 {
			return s, fault.Errorf(fault.Unavailable, "%s: run this again when the puts that began before the rotation have ended", key.needs())
		}
	}
	return s, err
}

func (k Key) needs() string {
	return fmt.Sprintf("key %s still seals %s and %s of the catalog",
		k.ID, report.Plural(k.Stripes, "stripe", "stripes"), report.Plural(k.Rows, "row", "rows"))
}

// Retire takes a key out of the keyring, if nothing needs it. Processes that have sealed with it can commit no more.
func Retire(ctx context.Context, a Archive, id string, opts Options) error {
	return a.Change(ctx, false, func() error { return retireKey(ctx, a, id, opts) })
}

func retireKey(ctx context.Context, a Archive, id string, opts Options) error {
	if err := a.CheckKeyring(ctx); err != nil {
		return report.ExplainStop(ctx, err)
	}
	ring := a.Stripes().Ring
	i := slices.IndexFunc(ring.Keys(), func(key cryptex.KeyID) bool { return key.String() == id })
	if i < 0 {
		return fault.Errorf(fault.Invalid, "the keyring has no key %q: `fta admin key list` names them", id)
	}
	key := ring.Keys()[i]
	if _, err := ring.Without(key); err != nil {
		return fault.Mark(fault.Invalid, err)
	}
	unused := func() error {
		if err := a.Catalog().FinishSplits(ctx); err != nil {
			return err
		}
		if err := a.Census().Settle(ctx); err != nil { // which stops a put that is about to make a stripe's record
			return err
		}
		keys, err := List(ctx, a)
		for _, k := range keys {
			if k.ID == id && k.Stripes+k.Rows > 0 {
				return fmt.Errorf("%s: run `fta admin key reseal` first", k.needs())
			}
		}
		return err
	}
	// Catalog.Retire bars the key from sealing before it calls unused, which stops any put that still uses the key. Check first, so
	// that no put is stopped for a key that cannot be retired anyway.
	if err := unused(); err != nil {
		return report.ExplainStop(ctx, err)
	}
	// The key would be gone for good, so the catalog's word is not enough: it may lack stripes, or have damaged records of some.
	settledErr := a.Catalog().CheckSettled(ctx)
	unknownErr := inventory.CheckNoUnknownFiles(ctx, a)
	if err := cmp.Or(settledErr, unknownErr); err != nil {
		return report.ExplainStop(ctx, fmt.Errorf("it is not certain that nothing needs the key: %w", err))
	}
	if err := checkDeleted(ctx, a, key); err != nil {
		return report.ExplainStop(ctx, err)
	}
	if err := a.Catalog().Retire(ctx, key, unused); err != nil {
		return report.ExplainStop(ctx, err)
	}
	return changeKeyring(ctx, a, opts, func(ring *cryptex.Keyring) (*cryptex.Keyring, error) { return ring.Without(key) })
}

// checkDeleted fails if a dead stripe that a key sealed still has shards, or may have. Without the key, a rebuild could not tell them from data, and
// no gc after it would delete them.
func checkDeleted(ctx context.Context, a Archive, key cryptex.KeyID) error {
	for record, err := range a.Catalog().Stripes(ctx) {
		if err != nil {
			return err
		} else if record.Key != key || record.State != catalog.Dead {
			continue
		}
		disks, err := a.Stripes().Disks(ctx)
		if err != nil {
			return err
		} else if slices.ContainsFunc(disks.All(), func(d store.Disk) bool { return d.State == store.Down }) {
			return fault.Errorf(fault.Unavailable, "key %s may seal freed shards on a disk that is down: "+
				"bring that back or declare it lost, and run `fta admin gc` first", key)
		}
		for i := range record.Shards {
			if a.Stripes().Seen(ctx, record, i) {
				return fmt.Errorf("key %s seals shards that gc has yet to delete: run `fta admin gc` first", key)
			}
		}
	}
	return nil
}
