package gpu

import (
	"bytes"
	"crypto/aes"
	"encoding/binary"
	"sync"

	"nlda/cryptex"
	"nlda/internal/kernel/crc32c"
	"nlda/stripe"
)

// The kernel fold_slots makes two folds of a cell's text. One has the same GHASH as the text, and the other the same CRC32C, but for
// what the length adds to each. The host finishes both.
const (
	lanes    = 32
	foldSize = lanes * columnSize
	// The table of the Folding in kernels.cu has a word for each value of each nibble, for each of GHASH's four words and the CRC's one.
	nibbles, tableWords = 32, 5
	tableSize           = nibbles * tableWords * 16 * 4
)

// folds is the kernel's result for one slot.
type folds []byte

func (f folds) forHash() []byte { return f[:foldSize] }
func (f folds) forSum() []byte  { return f[foldSize:] }

var (
	zeros = make([]byte, 64<<10)
	ones  = sync.OnceValue(func() []byte { return bytes.Repeat([]byte{0xff}, len(zeros)) })
)

// folder has what the cells of one stripe need in order to be folded, and for their folds to be finished.
type folder struct {
	key   *cryptex.StripeKey
	table []byte
	// The offsets are what a cell's length adds to a tag and to a checksum, less what a fold's does.
	tagOffset words
	sumOffset uint32
	// ofZeros and ofOnes are the checksums of cells that have only such bits.
	ofZeros, ofOnes uint32
}

func newFolder(l stripe.Layout, key *cryptex.StripeKey) (*folder, error) {
	secret := key.Secret()
	cipher, err := aes.NewCipher(secret[:])
	if err != nil {
		return nil, err
	}
	var hashKey tag
	cipher.Encrypt(hashKey[:], hashKey[:])
	cell, fold := zeros[:l.CellSize()], zeros[:foldSize]
	long, short := key.Tag(cell, 0), key.Tag(fold, 0)
	f := &folder{key: key, table: foldTable(wordsOf(hashKey[:])), tagOffset: wordsOf(long[:]).xor(wordsOf(short[:]))}
	f.ofZeros, f.ofOnes = crc32c.Checksum(cell), crc32c.Checksum(ones()[:len(cell)])
	f.sumOffset = f.ofZeros ^ crc32c.Checksum(fold)
	return f, nil
}

// tagOf returns the tag of the cipher text that has a fold for GHASH, if it is the cell with that index.
func (f *folder) tagOf(fold []byte, index int) tag {
	short := f.key.Tag(fold, index)
	return wordsOf(short[:]).xor(f.tagOffset).bytes()
}

// sumOf returns the CRC32C of the text that has some folds.
func (f *folder) sumOf(of folds) uint32 { return crc32c.Checksum(of.forSum()) ^ f.sumOffset }

// movedSums has what each bit of a column adds to the CRC's state by the time that its lane's next column begins. The bits are numbered
// as GCM does it, from the top of the first byte.
var movedSums = sync.OnceValue(func() (sums [128]uint32) {
	for bit := range sums {
		text := make([]byte, foldSize)
		text[bit/8] = 0x80 >> (bit % 8)
		sums[bit] = crc32c.Checksum(text) ^ crc32c.Checksum(zeros[:foldSize])
	}
	return sums
})

// foldTable returns the table of the Folding in kernels.cu.
func foldTable(hashKey words) []byte {
	power := hashKey
	for n := 1; n < lanes; n *= 2 {
		power = power.times(power)
	}
	var entries [nibbles][tableWords][16]uint32
	for bit, sum := range movedSums() {
		product := power.bytes()
		nibble, value := bit/4^1, 8>>(bit%4) // the kernel takes the low nibble of a byte first
		for word := range tableWords {
			added := sum
			if word < 4 {
				added = binary.LittleEndian.Uint32(product[4*word:])
			}
			for higher, values := 0, &entries[nibble][word]; higher < 16; higher += 2 * value {
				values[higher+value] = values[higher] ^ added
			}
		}
		power = power.timesX()
	}
	table := make([]byte, 0, tableSize)
	for nibble := range entries {
		for word := range entries[nibble] {
			for _, entry := range &entries[nibble][word] {
				table = binary.LittleEndian.AppendUint32(table, entry)
			}
		}
	}
	return table
}

// words is 16 bytes, as two big-endian numbers.
type words struct{ first, second uint64 }

func wordsOf(b []byte) words {
	return words{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

func (w words) bytes() (b tag) {
	binary.BigEndian.PutUint64(b[:], w.first)
	binary.BigEndian.PutUint64(b[8:], w.second)
	return b
}

func (w words) xor(v words) words { return words{w.first ^ v.first, w.second ^ v.second} }

// timesX and times multiply in GHASH's field, as in NIST SP 800-38D. Neither branches on its operands.
func (w words) timesX() words {
	return words{w.first>>1 ^ -(w.second&1)&(0xe1<<56), w.second>>1 | w.first<<63}
}

func (w words) times(v words) (product words) {
	for _, bits := range []uint64{v.first, v.second} {
		for bit := 63; bit >= 0; bit-- {
			mask := -(bits >> bit & 1)
			product, w = product.xor(words{w.first & mask, w.second & mask}), w.timesX()
		}
	}
	return product
}
