// Package keystate keeps what a catalog records about its keys: the secret for hashing names, the list of keys that the
// archive has had, and those that are retired. From these it tells whether a process may still write.
package keystate

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// The keys of this package's rows in rowstore.ArchivePartition.
const (
	SecretKey  = "secret"
	RetiredKey = "retired"
	ListKey    = "keys"
)

// State is what one process knows of a catalog's keys. It is safe for concurrent use.
type State struct {
	rows       rowstore.Store
	nameSecret [32]byte
	retired    []cryptex.KeyID // as of Load
	indexed    atomic.Bool
}

// SecretRecord holds the secret from which the hashes of names are made. The secret is stored, rather than derived from a key, so
// that keys can change while names keep their hashes.
type SecretRecord struct {
	NameSecret [32]byte `cbor:"1,keyasint"`
}

// Validate returns an error if the fields are out of range or contradict each other.
func (r *SecretRecord) Validate() error {
	if r.NameSecret == [32]byte{} {
		return errors.New("no secret for names")
	}
	return nil
}

func (s *State) secretRow() *rowstore.Row[SecretRecord, *SecretRecord] {
	return rowstore.NewArchiveRow[SecretRecord](s.rows, SecretKey)
}

func (s *State) secret(values rowstore.Values) (*SecretRecord, error) {
	record, err := s.secretRow().From(values)
	if record == nil {
		err = cmp.Or(err, encoding.ErrMissing)
	}
	return record, err
}

func (s *State) fetch(ctx context.Context, keys ...string) (rowstore.Values, error) {
	return s.rows.Fetch(ctx, rowstore.ArchivePartition, keys...)
}

// New returns the state of a new catalog, and the rows to store for it: a new secret, and the list of the keyring's keys.
func New(rows rowstore.Store) (*State, []store.Row) {
	s := &State{rows: rows}
	rand.Read(s.nameSecret[:])
	return s, slices.Concat(s.secretRow().Batch(&SecretRecord{s.nameSecret}).Set, s.listRow().Batch(&ListRecord{rows.Ring.Keys()}).Set)
}

// Load returns the state, given values that include this package's rows. It fails only if the secret cannot be opened.
func Load(rows rowstore.Store, values rowstore.Values) (*State, error) {
	s := &State{rows: rows}
	record, err := s.secret(values)
	if err != nil {
		return nil, err
	}
	s.nameSecret = record.NameSecret
	if retired, _ := s.retiredRow().From(values); retired != nil {
		s.retired = retired.Gone
		s.indexed.Store(retired.Indexed)
	}
	return s, nil
}

// Namer returns what hashes the names in a directory.
func (s *State) Namer(dir format.ID) *cryptex.Namer { return cryptex.NewNamer(s.nameSecret, dir) }

// SparedRows returns this package's rows.
func (s *State) SparedRows() []rowstore.Spared {
	return []rowstore.Spared{s.secretRow(), s.retiredRow(), s.listRow()}
}

// checkSame makes sure that the table still holds the catalog that was opened. On Ceph, a rebuild puts a new catalog in the same
// place, and names have other hashes in it.
func (s *State) checkSame(values rowstore.Values) error {
	if record, err := s.secret(values); errors.Is(err, encoding.ErrMissing) || err == nil && record.NameSecret != s.nameSecret {
		return fmt.Errorf("the catalog: %w", store.ErrReplaced)
	}
	return nil
}

// NeedsReopening reports whether the catalog has been replaced since Open, or names another key to seal with.
func (s *State) NeedsReopening(ctx context.Context) bool {
	values, err := s.fetch(ctx, SecretKey, RetiredKey, ListKey)
	if err != nil {
		return errors.Is(err, store.ErrReplaced)
	}
	s.noteFormat(values)
	return s.checkSame(values) != nil || s.SealingKey(values) != s.rows.Ring.Current()
}

// CheckSame returns store.ErrReplaced if the table no longer holds the catalog that was opened.
func (s *State) CheckSame(ctx context.Context) error {
	values, err := s.fetch(ctx, SecretKey, RetiredKey)
	if err != nil {
		return err
	}
	s.noteFormat(values)
	return s.checkSame(values)
}

// LockKeyring keeps two processes from changing a keyring that has no lock of its own. The lock never expires, because a holder
// that was only slow could then overwrite a key that another process had added. force takes the lock over.
func (s *State) LockKeyring(ctx context.Context, force bool) (unlock func(), err error) {
	id := format.NewID()
	ours, none := []store.Row{{Key: []byte("lock"), Value: id[:]}}, []store.Row{{Key: []byte("lock")}}
	lock := store.Batch{Partition: "keyring", If: none, Set: ours}
	if force {
		lock.If = nil
	}
	if locked, err := s.rows.Apply(ctx, lock); err != nil {
		return nil, err
	} else if !locked {
		return nil, fault.Errorf(fault.Unavailable, "another process is changing the keyring; if you are sure that it is dead, give --force")
	}
	return func() {
		_, _ = s.rows.Apply(context.WithoutCancel(ctx), store.Batch{Partition: lock.Partition, If: ours, Set: none}) // if this fails, the next process is told to use --force
	}, nil
}
