// Package gcm is AES-256-GCM for cells: in place, with no additional data. On processors with VAES and VPCLMULQDQ it
// has a kernel of its own, since the standard library's works on one block at a time; the bytes are the same.
package gcm

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"sync/atomic"
)

// TagSize is the length of the tag at the end of a sealed cell.
const TagSize = 16

// Nonce must never seal two plaintexts under one key.
type Nonce [12]byte

// Cipher seals and opens cells under one key. It is safe for concurrent use.
type Cipher interface {
	// Seal encrypts all but the last TagSize bytes of cell, and puts the tag in those.
	Seal(cell []byte, nonce Nonce)
	// Open reports whether cell is authentic and, if so, decrypts it into dst, which may be cell itself. If not, dst is cleared.
	Open(dst, cell []byte, nonce Nonce) bool
	// Tag returns the tag of a cipher text.
	Tag(text []byte, nonce Nonce) [TagSize]byte
}

// New returns the fastest Cipher that is known to be right on this processor.
func New(key *[32]byte) (Cipher, error) {
	if c := newKernel(key); c != nil {
		return c, nil
	}
	return newStandard(key)
}

type standard struct {
	aead   cipher.AEAD
	offset atomic.Pointer[tagOffset]
}

func newStandard(key *[32]byte) (Cipher, error) {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	return &standard{aead: aead}, err
}

func (s *standard) Seal(cell []byte, nonce Nonce) {
	s.aead.Seal(cell[:0], nonce[:], cell[:len(cell)-TagSize], nil)
}

func (s *standard) Open(dst, cell []byte, nonce Nonce) bool {
	_, err := s.aead.Open(dst[:0], nonce[:], cell, nil)
	return err == nil
}

// Tag passes text to GCM as additional data, since that is the only way to make the standard library hash without also
// encrypting. GCM hashes additional data and cipher text alike, except for the final block, which holds their lengths. The
// hash is linear, so the two tags differ by an offset that depends only on the key and the length. Sealing one cell of that
// length reveals the offset.
func (s *standard) Tag(text []byte, nonce Nonce) (tag [TagSize]byte) {
	known := s.offset.Load()
	if known == nil || known.length != len(text) {
		known = &tagOffset{length: len(text)}
		cell := make([]byte, len(text)+TagSize)
		s.Seal(cell, nonce)
		subtle.XORBytes(known.bytes[:], cell[len(text):], s.aead.Seal(nil, nonce[:], nil, cell[:len(text)]))
		s.offset.Store(known)
	}
	subtle.XORBytes(tag[:], known.bytes[:], s.aead.Seal(nil, nonce[:], nil, text))
	return tag
}

type tagOffset struct {
	length int
	bytes  [TagSize]byte
}
