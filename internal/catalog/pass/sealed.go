package pass

import (
	"encoding/binary"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog/encoding"
)

// Seal seals a unit's result, for a pass whose outcome the store must not be able to forge. It opens only for this unit of this pass.
func (p *Pass) Seal(ring *cryptex.Keyring, unit int, result encoding.Record) []byte {
	return encoding.Seal(ring.Box(Prefix+p.name), p.place(unit), result)
}

// Unseal is the reverse of Pass.Seal.
func Unseal[T any, P encoding.RecordOf[T]](p *Pass, ring *cryptex.Keyring, unit int, sealed []byte) (P, error) {
	return encoding.Unseal[T, P](ring.Box(Prefix+p.name), p.place(unit), sealed)
}

// place also covers the plan, so that the store cannot change what a unit stands for.
func (p *Pass) place(unit int) []byte {
	return slices.Concat(p.record.ID[:], binary.BigEndian.AppendUint32(nil, uint32(unit)), binary.BigEndian.AppendUint32(nil, uint32(p.Units)), p.Data)
}
