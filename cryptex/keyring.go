// Package cryptex manages an archive's keys: it has the keyring, derives keys from it, and seals stripe cells and catalog
// values with them. It uses HKDF-SHA256, HMAC-SHA256 and AES-256-GCM. Its callers decide where the keyring is kept and what
// is sealed.
package cryptex

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

var (
	// ErrUnknownKey means that something was sealed with a key that the keyring does not hold.
	ErrUnknownKey = errors.New("wrong key")
	// ErrForged means that sealed bytes were changed, or moved from where they were sealed.
	ErrForged = errors.New("authentication failed")
)

const (
	secretSize   = 32
	keyringMagic = "nlda-keyring"
)

// ArchiveID tells one archive from all others. It is not secret.
type ArchiveID [16]byte

func (id ArchiveID) String() string { return hex.EncodeToString(id[:]) }

// KeyID is the fingerprint of an archive key. It is not secret.
type KeyID [8]byte

func (id KeyID) String() string { return hex.EncodeToString(id[:]) }

type key struct {
	id     KeyID
	secret [secretSize]byte
}

// Keyring holds the keys of one archive. The last one seals new data; all of them open old data.
// It is safe for concurrent use.
type Keyring struct {
	archive ArchiveID

	mu   sync.Mutex
	keys []key // the slice is replaced as a whole, so readers can use it without the lock
	// former lists the keys that were current until a reload brought a newer one.
	former   []KeyID
	source   func() (*Keyring, error)
	reloaded time.Time
}

// NewKeyring returns the keyring of a new archive, with a random archive id and one random key.
func NewKeyring() *Keyring {
	k := new(Keyring)
	rand.Read(k.archive[:])
	return k.Rotated()
}

func (k *Keyring) held() []key {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.keys
}

// Rotated returns a keyring with one more key, which is new and current.
func (k *Keyring) Rotated() *Keyring {
	var fresh key
	rand.Read(fresh.secret[:])
	fresh.id = k.fingerprint(fresh)
	return &Keyring{archive: k.archive, keys: append(slices.Clone(k.held()), fresh)}
}

// Without returns a copy of the keyring without the given key. It refuses to remove the current key.
func (k *Keyring) Without(id KeyID) (*Keyring, error) {
	if id == k.Current() {
		return nil, fmt.Errorf("key %s seals new data: rotate first", id)
	}
	return &Keyring{archive: k.archive, keys: slices.DeleteFunc(slices.Clone(k.held()), func(of key) bool { return of.id == id })}, nil
}

// Keys returns the ids of the keys, oldest first.
func (k *Keyring) Keys() (ids []KeyID) {
	for _, key := range k.held() {
		ids = append(ids, key.id)
	}
	return ids
}

// Used returns every key that has been the current one in this Keyring, and so may have sealed data. The current key is
// last.
func (k *Keyring) Used() []KeyID {
	k.mu.Lock()
	defer k.mu.Unlock()
	return append(slices.Clone(k.former), k.keys[len(k.keys)-1].id)
}

// Follow makes the keyring call source for a newer keyring whenever it needs a key that it lacks. That lets a running
// process read data that was sealed after a key rotation.
func (k *Keyring) Follow(source func() (*Keyring, error)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.source = source
}

// reload adds the keys from the source, provided that the wanted key is among them. After a miss it does not ask again for
// a second, so that damaged key ids cannot cause a reload each.
func (k *Keyring) reload(wanted KeyID) {
	k.mu.Lock()
	defer k.mu.Unlock()
	isWanted := func(of key) bool { return of.id == wanted }
	if k.source == nil || slices.ContainsFunc(k.keys, isWanted) || time.Since(k.reloaded) < time.Second {
		return
	}
	now, err := k.source()
	if err != nil || now.archive != k.archive || !slices.ContainsFunc(now.keys, isWanted) {
		k.reloaded = time.Now()
		return
	}
	k.former = append(k.former, k.keys[len(k.keys)-1].id)
	added := slices.DeleteFunc(slices.Clone(now.keys), func(of key) bool { return slices.Contains(k.keys, of) })
	// The wanted key becomes the current one, since it is known to be in use. A later key may be from a rotation that has not ended,
	// and may never reach the other movers.
	k.keys = withLast(slices.Concat(k.keys, added), wanted)
}

// WithCurrent returns a keyring with the same keys, in which the given key comes last and so seals new data. If the keyring
// does not hold that key, the order is unchanged.
func (k *Keyring) WithCurrent(id KeyID) *Keyring {
	return &Keyring{archive: k.archive, keys: withLast(k.held(), id)}
}

// Start makes the given key the current one, if the keyring holds it, and resets what Used reports. Call it only before the
// keyring has sealed anything.
func (k *Keyring) Start(id KeyID) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.keys, k.former = withLast(k.keys, id), nil
}

func withLast(keys []key, id KeyID) []key {
	i := slices.IndexFunc(keys, func(of key) bool { return of.id == id })
	if i < 0 {
		return keys
	}
	return slices.Concat(keys[:i], keys[i+1:], keys[i:i+1])
}

// WithOnly returns a keyring of the same archive whose one key is made from a secret. The secret must be random.
func (k *Keyring) WithOnly(secret [32]byte) *Keyring {
	only := key{secret: [secretSize]byte(k.derive(key{secret: secret}, "nlda/2 key"))}
	only.id = k.fingerprint(only)
	return &Keyring{archive: k.archive, keys: []key{only}}
}

// Archive returns the archive that the keys belong to.
func (k *Keyring) Archive() ArchiveID { return k.archive }

// Current returns the key that seals new data.
func (k *Keyring) Current() KeyID {
	keys := k.held()
	return keys[len(keys)-1].id
}

// Marshal returns the keyring as text, secrets included.
func (k *Keyring) Marshal() []byte {
	text := fmt.Appendf(nil, "# Secret. Without this file nothing in the archive can be read: keep a copy elsewhere.\n"+
		"%s 1\narchive %s\n", keyringMagic, k.archive)
	for _, key := range k.held() {
		text = fmt.Appendf(text, "key %s %x\n", key.id, key.secret)
	}
	return text
}

// ParseKeyring reads what Marshal wrote. Its errors name a line but never quote it, since it may hold a secret.
func ParseKeyring(text []byte) (*Keyring, error) {
	k := new(Keyring)
	number, seen := 0, 0
	for line := range strings.Lines(string(text)) {
		number++
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		if err := k.parseLine(seen, fields); err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		seen++
	}
	if len(k.keys) == 0 {
		return nil, errors.New("it holds no key")
	}
	return k, nil
}

func (k *Keyring) parseLine(seen int, fields []string) error {
	switch seen {
	case 0:
		if len(fields) != 2 || fields[0] != keyringMagic {
			return errors.New("this is not a keyring")
		}
		if fields[1] != "1" {
			return errors.New("this keyring format needs a newer release")
		}
	case 1:
		if len(fields) != 2 || fields[0] != "archive" || !unhex(k.archive[:], fields[1]) {
			return errors.New(`expected "archive" and 32 hex digits`)
		}
	default:
		var next key
		if len(fields) != 3 || fields[0] != "key" || !unhex(next.id[:], fields[1]) || !unhex(next.secret[:], fields[2]) {
			return errors.New(`expected "key", 16 hex digits and 64 hex digits`)
		}
		if k.fingerprint(next) != next.id {
			return errors.New("the key does not match its fingerprint: it is damaged or mistyped")
		}
		k.keys = append(k.keys, next)
	}
	return nil
}

func unhex(dst []byte, digits string) bool {
	if len(digits) != 2*len(dst) {
		return false
	}
	_, err := hex.Decode(dst, []byte(digits))
	return err == nil
}

func (k *Keyring) fingerprint(of key) KeyID {
	return KeyID(k.derive(of, "nlda/1 id")[:len(KeyID{})])
}

func (k *Keyring) derive(from key, info string) []byte {
	return must(hkdf.Key(sha256.New, from.secret[:], k.archive[:], info, secretSize))
}

// subkey derives a key from archive key id.
func (k *Keyring) subkey(id KeyID, info string) ([]byte, error) {
	k.reload(id)
	for _, key := range k.held() {
		if key.id == id {
			return k.derive(key, info), nil
		}
	}
	return nil, fmt.Errorf("%w: the keyring does not hold key %s", ErrUnknownKey, id)
}

// must panics on an error. It wraps constructors that can fail only on a wrong size, and all sizes here are constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
