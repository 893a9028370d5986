package stripe

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"

	"nlda/cryptex"
	"nlda/internal/kernel/crc32c"
)

// A block is a header, a payload and the payload's CRC32C:
//
//	0       4    5  6  7      8        24      40   48          52    56   60         size-4
//	| NLDA | ver | K | M | shard | archive | stripe | key | block size | rows | row | payload | CRC |
//
// Every block identifies itself, so a read of any range of blocks can be checked on its own. The CRC leaves out the header
// on purpose: the CRC of a whole intact block then depends only on its header, so a store can check the block without
// sending its data.
const (
	magic         = "NLDA"
	formatVersion = 1
	headerSize    = 60
	crcSize       = 4
)

// ID names a stripe.
type ID [16]byte

// NewID draws a random ID. An ID must never be used again to seal different bytes.
func NewID() ID {
	var id ID
	rand.Read(id[:])
	return id
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Label is the description of a stripe that each of its blocks carries. Together with the keyring, it is enough to decode
// the stripe.
type Label struct {
	Archive cryptex.ArchiveID
	ID      ID
	Key     cryptex.KeyID
	Layout  Layout
}

// DeriveKey returns the stripe's key. The key depends on the whole label, so no cell opens if a header has been changed.
func (l Label) DeriveKey(ring *cryptex.Keyring) (*cryptex.StripeKey, error) {
	header := l.header(0, 0)
	return ring.StripeKey(l.Key, header[:])
}

func (l Label) header(shard, row int) (h [headerSize]byte) {
	copy(h[:], magic)
	h[4], h[5], h[6], h[7] = formatVersion, byte(l.Layout.DataShards), byte(l.Layout.ParityShards), byte(shard)
	copy(h[8:], l.Archive[:])
	copy(h[24:], l.ID[:])
	copy(h[40:], l.Key[:])
	binary.LittleEndian.PutUint32(h[48:], uint32(l.Layout.BlockSize))
	binary.LittleEndian.PutUint32(h[52:], uint32(l.Layout.Rows))
	binary.LittleEndian.PutUint32(h[56:], uint32(row))
	return h
}

// ParseHeader returns the label, shard and row in a block's header. They are not authenticated until a cell opens with
// them.
func ParseHeader(block []byte) (l Label, shard, row int, err error) {
	if len(block) < headerSize || string(block[:4]) != magic {
		return l, 0, 0, errors.New("no block header")
	}
	if block[4] != formatVersion {
		return l, 0, 0, fmt.Errorf("unknown block format %d", block[4])
	}
	word := func(at int) int { return int(binary.LittleEndian.Uint32(block[at:])) }
	l = Label{
		Archive: cryptex.ArchiveID(block[8:24]),
		ID:      ID(block[24:40]),
		Key:     cryptex.KeyID(block[40:48]),
		Layout:  Layout{int(block[5]), int(block[6]), word(48), word(52)},
	}
	shard, row = int(block[7]), word(56)
	if err := l.Layout.Validate(); err != nil {
		return Label{}, 0, 0, err
	}
	if shard >= l.Layout.Shards() || row >= l.Layout.Rows {
		return Label{}, 0, 0, fmt.Errorf("block %d of shard %d is outside its stripe", row, shard)
	}
	return l, shard, row, nil
}

// Check returns an error unless block is an intact copy of this stripe's block at the given shard and row.
func (l Label) Check(block []byte, shard, row int) error {
	if err := l.CheckHeader(block, shard, row); err != nil {
		return err
	}
	if crc32c.Checksum(payload(block)) != StoredChecksum(block) {
		return fmt.Errorf("block %d fails its checksum", row)
	}
	return nil
}

// CheckHeader is Check without the pass over the payload, for a block whose cell is about to be authenticated.
func (l Label) CheckHeader(block []byte, shard, row int) error {
	if len(block) != l.Layout.BlockSize {
		return fmt.Errorf("block %d has the wrong length", row)
	}
	if want := l.header(shard, row); !bytes.Equal(block[:headerSize], want[:]) {
		other, otherShard, otherRow, err := ParseHeader(block)
		if err != nil {
			return fmt.Errorf("block %d: %w", row, err)
		}
		return fmt.Errorf("block %d has another header: block %d of shard %d of stripe %s", row, otherRow, otherShard, other.ID)
	}
	return nil
}

// Frame writes the header and the CRC around a block's payload.
func (l Label) Frame(block []byte, shard, row int) {
	l.FrameWith(block, shard, row, crc32c.Checksum(payload(block)))
}

// FrameWith is Frame for a codec that already has the payload's CRC32C.
func (l Label) FrameWith(block []byte, shard, row int, crc uint32) {
	header := l.header(shard, row)
	copy(block, header[:])
	binary.LittleEndian.PutUint32(block[len(block)-crcSize:], crc)
}

func payload(block []byte) []byte {
	end := len(block) - crcSize
	return block[headerSize:end:end]
}

// StoredChecksum returns the CRC that a block ends with. Opening its cell leaves that as it is.
func StoredChecksum(block []byte) uint32 {
	return binary.LittleEndian.Uint32(block[len(block)-crcSize:])
}

// Checksums returns a function that gives the CRC32C that each whole block of the stripe has if it is sound.
func (l Label) Checksums() func(shard, row int) uint32 {
	block := make([]byte, l.Layout.BlockSize)
	l.Frame(block, 0, 0)
	sum := func(shard, row int) uint32 {
		header := l.header(shard, row)
		copy(block, header[:])
		return crc32c.Checksum(block)
	}
	// A CRC is linear, so the effects of the shard number and of the row number can be computed separately and combined.
	byShard, byRow := make([]uint32, l.Layout.Shards()), make([]uint32, l.Layout.Rows)
	for shard := range byShard {
		byShard[shard] = sum(shard, 0)
	}
	for row := range byRow {
		byRow[row] = sum(0, row) ^ byShard[0]
	}
	return func(shard, row int) uint32 { return byShard[shard] ^ byRow[row] }
}
