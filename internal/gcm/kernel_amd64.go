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
		return !bytes.Equal(got, want)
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

// crypt adds the key stream, from the given count on, to src.
func (k *kernel) crypt(dst, src []byte, nonce Nonce, count uint32) {
	var counter [blockSize]byte
	copy(counter[:], nonce[:])
	dst = dst[:len(src)]
	whole := len(src) / groupSize * groupSize
	if whole > 0 {
		binary.BigEndian.PutUint32(counter[len(nonce):], count)
		counterMode(&k.keys, &counter, &dst[0], &src[0], whole/groupSize)
	}
	if whole < len(src) {
		var group [groupSize]byte
		copy(group[:], src[whole:])
		binary.BigEndian.PutUint32(counter[len(nonce):], count+uint32(whole/blockSize))
		counterMode(&k.keys, &counter, &group[0], &group[0], 1)
		copy(dst[whole:], group[:])
	}
}

func (k *kernel) Tag(text []byte, nonce Nonce) (tag [TagSize]byte) {
	// The hash covers the text, padded to whole blocks, and then a block with its length. Zero blocks in front change
	// nothing, so enough are put there to make whole groups, of which only the first and the last need a copy.
	padded := (len(text) + blockSize - 1) / blockSize * blockSize
	lead := -(padded + blockSize) & (groupSize - 1)
	var group [groupSize]byte
	rest := text[copy(group[lead:], text):]
	if lead+padded >= groupSize {
		hash(&k.powers, &tag, &group[0], 1)
		if groups := len(rest) / groupSize; groups > 0 {
			hash(&k.powers, &tag, &rest[0], groups)
			rest = rest[groups*groupSize:]
		}
		clear(group[copy(group[:], rest):])
	}
	binary.BigEndian.PutUint64(group[groupSize-8:], 8*uint64(len(text)))
	hash(&k.powers, &tag, &group[0], 1)
	slices.Reverse(tag[:])
	k.crypt(tag[:], tag[:], nonce, 1)
	return tag
}

func (k *kernel) Seal(cell []byte, nonce Nonce) {
	text := cell[:len(cell)-TagSize]
	k.crypt(text, text, nonce, 2)
	tag := k.Tag(text, nonce)
	copy(cell[len(text):], tag[:])
}

func (k *kernel) Open(dst, cell []byte, nonce Nonce) bool {
	if len(cell) < TagSize {
		return false
	}
	text := cell[:len(cell)-TagSize]
	if tag := k.Tag(text, nonce); subtle.ConstantTimeCompare(tag[:], cell[len(text):]) != 1 {
		return false
	}
	k.crypt(dst, text, nonce, 2)
	return true
}
