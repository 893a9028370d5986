package gcm

import (
	"bytes"
	"crypto/fips140"
	"crypto/subtle"
	"encoding/binary"
	"slices"
	"sync"

	"github.com/klauspost/cpuid/v2"
)

//go:generate go run ./gen -out vaes_amd64.s -stubs vaes_amd64.go -pkg gcm

const (
	blockSize = 16
	groupSize = 16 * blockSize // what the assembly takes at a time
)

func supported() bool {
	return cpuid.CPU.Supports(cpuid.AVX2, cpuid.AESNI, cpuid.CLMUL, cpuid.VAES, cpuid.VPCLMULQDQ) && !fips140.Enabled()
}

// usable holds the kernel against the standard library before it is trusted with data.
var usable = sync.OnceValue(func() bool {
	if !supported() {
		return false
	}
	key, nonce := &[32]byte{1, 2, 3, 31: 4}, Nonce{5, 11: 6}
	reference, err := newStandard(key)
	return err == nil && !slices.ContainsFunc([]int{0, 17, groupSize, 5*groupSize - blockSize}, func(n int) bool {
		got, want := make([]byte, n+TagSize), make([]byte, n+TagSize)
		makeKernel(key).Seal(got, nonce)
		reference.Seal(want, nonce)
		return !bytes.Equal(got, want) || !makeKernel(key).Open(got, got, nonce) || !bytes.Equal(got[:n], make([]byte, n))
	})
})

func newKernel(key *[32]byte) Cipher {
	if !usable() {
		return nil
	}
	return makeKernel(key)
}

// kernel computes GHASH by way of POLYVAL, as in appendix A of RFC 8452: that needs bytes reversed, but not bits.
type kernel struct {
	keys   [15][blockSize]byte
	powers [groupSize / blockSize][blockSize]byte // of the hash key, highest first
}

func makeKernel(key *[32]byte) *kernel {
	k := new(kernel)
	expandKey(&k.keys, key)
	var h [blockSize]byte
	k.crypt(h[:], h[:], Nonce{}, 0)

	// Reverse the hash key's bytes and multiply it by x, without a branch on its top bit.
	high, low := binary.BigEndian.Uint64(h[:]), binary.BigEndian.Uint64(h[8:])
	carry := -(high >> 63)
	last := len(k.powers) - 1
	binary.LittleEndian.PutUint64(k.powers[last][:], low<<1^carry&1)
	binary.LittleEndian.PutUint64(k.powers[last][8:], (high<<1|low>>63)^carry&(0xc2<<56))
	for i := last - 1; i >= 0; i-- {
		multiply(&k.powers[i], &k.powers[i+1], &k.powers[last])
	}
	return k
}

func counterOf(nonce Nonce, count uint32) *[blockSize]byte {
	var counter [blockSize]byte
	binary.BigEndian.PutUint32(counter[copy(counter[:], nonce[:]):], count)
	return &counter
}

// counterAt returns the count of the block at an offset of the text.
func counterAt(offset int) uint32 { return 2 + uint32(offset/blockSize) }

// crypt adds the key stream, from the given count on, to at most one group.
func (k *kernel) crypt(dst, src []byte, nonce Nonce, count uint32) {
	var group [groupSize]byte
	copy(group[:], src)
	counterMode(&k.keys, counterOf(nonce, count), &group[0], &group[0], 1)
	copy(dst[:len(src)], group[:])
}

// finish returns the tag of a text of some length, of which the state has taken in all but the rest, which is less than two groups.
func (k *kernel) finish(state [blockSize]byte, rest []byte, length int, nonce Nonce) (tag [TagSize]byte) {
	// The hash goes on with the rest, padded to whole blocks, and then a block with the length. Zero blocks in front of a zero state change
	// nothing, so enough are put there to make whole groups, and the state is added to the first block after them.
	var groups [3 * groupSize]byte
	size := (len(rest)+blockSize-1)/blockSize*blockSize + blockSize
	lead := -size & (groupSize - 1)
	tail := groups[lead : lead+size]
	copy(tail, rest)
	binary.BigEndian.PutUint64(tail[size-8:], 8*uint64(length))
	slices.Reverse(state[:])
	subtle.XORBytes(tail, tail[:blockSize], state[:])
	hash(&k.powers, &tag, &groups[0], (lead+size)/groupSize)
	slices.Reverse(tag[:])
	k.crypt(tag[:], tag[:], nonce, 1)
	return tag
}

func (k *kernel) Tag(text []byte, nonce Nonce) [TagSize]byte {
	var state [blockSize]byte
	whole := len(text) / groupSize
	if whole > 0 {
		hash(&k.powers, &state, &text[0], whole)
	}
	return k.finish(state, text[whole*groupSize:], len(text), nonce)
}

func (k *kernel) Seal(cell []byte, nonce Nonce) {
	var state [blockSize]byte
	text := cell[:len(cell)-TagSize]
	whole := len(text) / groupSize
	if whole > 0 {
		counterMode(&k.keys, counterOf(nonce, counterAt(0)), &text[0], &text[0], 1)
	}
	if whole > 1 { // the hash is a group behind the cipher
		counterModeAndHash(&k.keys, counterOf(nonce, counterAt(groupSize)), &text[groupSize], &text[groupSize], whole-1, &k.powers, &state, &text[0])
	}
	rest := text[whole*groupSize:]
	k.crypt(rest, rest, nonce, counterAt(whole*groupSize))
	tag := k.finish(state, text[max(0, whole-1)*groupSize:], len(text), nonce)
	copy(cell[len(text):], tag[:])
}

func (k *kernel) Open(dst, cell []byte, nonce Nonce) bool {
	if len(cell) < TagSize {
		return false
	}
	var state [blockSize]byte
	text := cell[:len(cell)-TagSize]
	dst = dst[:len(text)]
	whole := len(text) / groupSize * groupSize
	if whole > 0 {
		counterModeAndHash(&k.keys, counterOf(nonce, counterAt(0)), &dst[0], &text[0], whole/groupSize, &k.powers, &state, &text[0])
	}
	if tag := k.finish(state, text[whole:], len(text), nonce); subtle.ConstantTimeCompare(tag[:], cell[len(text):]) != 1 {
		clear(dst)
		return false
	}
	k.crypt(dst[whole:], text[whole:], nonce, counterAt(whole))
	return true
}
