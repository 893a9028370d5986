package cryptex

import (
	"crypto/cipher"
	"encoding/binary"
	"fmt"
)

// TagSize is the number of bytes at the end of a sealed cell that authenticate it.
const TagSize = 16

// StripeKey seals and opens the cells of one stripe. It is safe for concurrent use.
type StripeKey struct{ aead cipher.AEAD }

// StripeKey derives the key of the stripe that label describes. The nonce of a cell is just its index, so a label
// must contain a fresh random id, and seal only one plaintext, ever.
func (k *Keyring) StripeKey(id KeyID, label []byte) (*StripeKey, error) {
	block, err := k.block(id, "nlda/1 stripe "+string(label))
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, fmt.Errorf("AES-256-GCM: %w", err)
	}
	return &StripeKey{aead}, nil
}

// Seal encrypts a cell in place and fills its last TagSize bytes with the tag.
func (s *StripeKey) Seal(cell []byte, index int) {
	s.aead.Seal(cell[:0], nonce(index), cell[:len(cell)-TagSize], nil)
}

// Open authenticates a cell and decrypts it into dst, which may be the cell itself and must have room for
// len(cell)-TagSize bytes. After ErrForged, dst holds nothing of use.
func (s *StripeKey) Open(dst, cell []byte, index int) error {
	if _, err := s.aead.Open(dst[:0], nonce(index), cell, nil); err != nil {
		return ErrForged
	}
	return nil
}

func nonce(index int) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(index))
}
