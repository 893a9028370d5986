package cryptex

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"hash"
)

// Box seals the small values of one scope, such as a directory. It draws nonces at random, which is safe for up to 2^32
// values under one key. Each scope has a key of its own, so an archive of any size stays far below that limit. A Box is not
// safe for concurrent use.
type Box struct {
	ring  *Keyring
	info  string
	aeads map[KeyID]cipher.AEAD
}

// Box returns the box of a scope.
func (k *Keyring) Box(scope string) *Box {
	return &Box{ring: k, info: "nlda/1 value " + scope, aeads: map[KeyID]cipher.AEAD{}}
}

func (b *Box) aead(id KeyID) (cipher.AEAD, error) {
	if aead, ok := b.aeads[id]; ok {
		return aead, nil
	}
	key, err := b.ring.subkey(id, b.info)
	if err != nil {
		return nil, err
	}
	b.aeads[id] = must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key))))
	return b.aeads[id], nil
}

// Seal encrypts value with the current key. The result opens only with the same place, which is authenticated but not
// stored.
func (b *Box) Seal(value, place []byte) []byte {
	id := b.ring.Current()
	aead := must(b.aead(id))
	sealed := append(make([]byte, 0, len(id)+len(value)+aead.Overhead()), id[:]...)
	return aead.Seal(sealed, nil, value, place)
}

// SealedWith returns the id of the key that a value says it was sealed with, or the zero id if the value is too short to
// say.
func SealedWith(sealed []byte) (id KeyID) {
	if len(sealed) >= len(id) {
		copy(id[:], sealed)
	}
	return id
}

// Open returns the value that Seal was given, if the scope and the place are the same.
func (b *Box) Open(sealed, place []byte) ([]byte, error) {
	const idSize = len(KeyID{})
	if len(sealed) < idSize {
		return nil, ErrForged
	}
	aead, err := b.aead(KeyID(sealed[:idSize]))
	if err != nil {
		// The key id is unknown. If the value opens with one of the keyring's keys all the same, then no key is missing:
		// the stored id has been changed.
		for _, id := range b.ring.Keys() {
			if _, wrong := must(b.aead(id)).Open(nil, nil, sealed[idSize:], place); wrong == nil {
				return nil, ErrForged
			}
		}
		return nil, err
	}
	value, err := aead.Open(nil, nil, sealed[idSize:], place)
	if err != nil {
		return nil, ErrForged
	}
	return value, nil
}

// Namer hashes the names in one directory into catalog keys that do not reveal the names. It is not safe for concurrent
// use.
type Namer struct {
	mac hash.Hash
	dir [16]byte
}

// NewNamer returns the Namer of a directory.
func NewNamer(secret [32]byte, dir [16]byte) *Namer {
	return &Namer{hmac.New(sha256.New, secret[:]), dir}
}

// Hash returns the keyed hash of a name.
func (n *Namer) Hash(name string) [16]byte {
	n.mac.Reset()
	n.mac.Write(n.dir[:])
	n.mac.Write([]byte(name))
	return [16]byte(n.mac.Sum(nil))
}
