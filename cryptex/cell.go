package cryptex

import (
	"encoding/binary"
	"fmt"

	"nlda/internal/kernel/gcm"
)

// TagSize is the number of bytes at the end of a sealed cell that authenticate it.
const TagSize = gcm.TagSize

// StripeKey seals and opens the cells of one stripe. It is safe for concurrent use.
type StripeKey struct {
	secret [secretSize]byte
	cipher gcm.Cipher
}

// StripeKey derives the key of the stripe that label describes. The nonce of a cell is just its index, so a label must
// contain a fresh random id, and must never be used to seal a second plaintext.
func (k *Keyring) StripeKey(id KeyID, label []byte) (*StripeKey, error) {
	key, err := k.subkey(id, "nlda/1 stripe "+string(label))
	if err != nil {
		return nil, err
	}
	cipher, err := gcm.New((*[secretSize]byte)(key))
	if err != nil {
		return nil, fmt.Errorf("AES-256-GCM: %w", err)
	}
	return &StripeKey{[secretSize]byte(key), cipher}, nil
}

// Secret returns the AES-256 key, for a codec that runs the counter mode elsewhere. It opens this one stripe only.
func (s *StripeKey) Secret() [32]byte { return s.secret }

// Tag returns the tag that Seal gives a cell whose cipher text is text.
func (s *StripeKey) Tag(text []byte, index int) [TagSize]byte {
	return s.cipher.Tag(text, nonce(index))
}

// Seal encrypts a cell in place and fills its last TagSize bytes with the tag.
func (s *StripeKey) Seal(cell []byte, index int) { s.cipher.Seal(cell, nonce(index)) }

// Open authenticates a cell and decrypts it into dst, which may be the cell itself and must have room for
// len(cell)-TagSize bytes. After ErrForged, dst holds nothing of use.
func (s *StripeKey) Open(dst, cell []byte, index int) error {
	if !s.cipher.Open(dst, cell, nonce(index)) {
		return ErrForged
	}
	return nil
}

func nonce(index int) (n gcm.Nonce) {
	binary.BigEndian.PutUint64(n[4:], uint64(index))
	return n
}
