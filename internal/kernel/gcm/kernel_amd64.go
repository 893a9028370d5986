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
	// A group is what the assembly takes at a time: eight registers of AVX2, or of AVX-512.
	narrowGroup = 16 * blockSize
	wideGroup   = 32 * blockSize
)

// supported returns the group sizes of the kernels that may run here, the fastest first.
func supported() []int {
	if !cpuid.CPU.Supports(cpuid.AVX2, cpuid.AESNI, cpuid.CLMUL, cpuid.VAES, cpuid.VPCLMULQDQ) || fips140.Enabled() {
		return nil
	} else if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL) {
		return []int{wideGroup, narrowGroup}
	}
	return []int{narrowGroup}
}

// chosen returns the group size of the fastest kernel that passes its self-test, or 0.
var chosen = sync.OnceValue(func() int {
	for _, group := range supported() {
		if isRight(group) {
			return group
		}
	}
	return 0
})

// isRight compares a kernel's output with the standard library's, before the kernel is trusted with data.
func isRight(group int) bool {
	key, nonce := &[32]byte{1, 2, 3, 31: 4}, Nonce{5, 11: 6}
	reference, err := newStandard(key)
	k := makeKernel(key, group)
	return err == nil && !slices.ContainsFunc([]int{0, 17, group, 5*group - blockSize}, func(n int) bool {
		got, want := make([]byte, n+TagSize), make([]byte, n+TagSize)
		k.Seal(got, nonce)
		reference.Seal(want, nonce)
		return !bytes.Equal(got, want) || !k.Open(got, got, nonce) || !bytes.Equal(got[:n], make([]byte, n))
	})
}

func newKernel(key *[32]byte) Cipher {
	if chosen() == 0 {
		return nil
	}
	return makeKernel(key, chosen())
}

// kernel computes GHASH by way of POLYVAL, as in appendix A of RFC 8452: that needs bytes reversed, but not bits.
type kernel struct {
	group  int
	keys   [15][blockSize]byte
	powers [wideGroup / blockSize][blockSize]byte // of the hash key, one for each block of a group, highest first
}

func makeKernel(key *[32]byte, group int) *kernel {
	k := &kernel{group: group}
	expandKey(&k.keys, key)
	var h [blockSize]byte
	k.crypt(h[:], h[:], Nonce{}, 0)

	// Reverse the hash key's bytes and multiply it by x, without a branch on its top bit.
	high, low := binary.BigEndian.Uint64(h[:]), binary.BigEndian.Uint64(h[8:])
	carry := -(high >> 63)
	last := group/blockSize - 1
	binary.LittleEndian.PutUint64(k.powers[last][:], low<<1^carry&1)
	binary.LittleEndian.PutUint64(k.powers[last][8:], (high<<1|low>>63)^carry&(0xc2<<56))
	for i := last - 1; i >= 0; i-- {
		multiply(&k.powers[i], &k.powers[i+1], &k.powers[last])
	}
	return k
}

// counterMode adds the key stream to one or more groups, counting in the last 32 bits of the counter.
func (k *kernel) counterMode(counter *[blockSize]byte, dst, src *byte, groups int) {
	if k.group == wideGroup {
		counterMode512(&k.keys, counter, dst, src, groups)
	} else {
		counterMode256(&k.keys, counter, dst, src, groups)
	}
}

// counterModeAndHash is like counterMode, but also hashes the same number of groups from data into state. Each group of
// data is hashed before the corresponding group of dst is written.
func (k *kernel) counterModeAndHash(counter *[blockSize]byte, dst, src *byte, groups int, state *[blockSize]byte, data *byte) {
	if k.group == wideGroup {
		counterModeAndHash512(&k.keys, counter, dst, src, groups, &k.powers[0], state, data)
	} else {
		counterModeAndHash256(&k.keys, counter, dst, src, groups, &k.powers[0], state, data)
	}
}

// hash hashes one or more groups into state, with one reduction for each group.
func (k *kernel) hash(state *[blockSize]byte, data *byte, groups int) {
	if k.group == wideGroup {
		hash512(&k.powers[0], state, data, groups)
	} else {
		hash256(&k.powers[0], state, data, groups)
	}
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
	var group [wideGroup]byte
	copy(group[:], src)
	k.counterMode(counterOf(nonce, count), &group[0], &group[0], 1)
	copy(dst[:len(src)], group[:])
}

// finish returns the tag of a text of the given length. state is the hash of the text up to rest, which is its last part
// and is shorter than two groups.
func (k *kernel) finish(state [blockSize]byte, rest []byte, length int, nonce Nonce) (tag [TagSize]byte) {
	// The hash goes on with the rest, padded to whole blocks, and then a block with the length. Zero blocks in front of a zero state change
	// nothing, so enough are put there to make whole groups, and the state is added to the first block after them.
	var groups [3 * wideGroup]byte
	size := (len(rest)+blockSize-1)/blockSize*blockSize + blockSize
	lead := -size & (k.group - 1)
	tail := groups[lead : lead+size]
	copy(tail, rest)
	binary.BigEndian.PutUint64(tail[size-8:], 8*uint64(length))
	slices.Reverse(state[:])
	subtle.XORBytes(tail, tail[:blockSize], state[:])
	k.hash(&tag, &groups[0], (lead+size)/k.group)
	slices.Reverse(tag[:])
	k.crypt(tag[:], tag[:], nonce, 1)
	return tag
}

func (k *kernel) Tag(text []byte, nonce Nonce) [TagSize]byte {
	var state [blockSize]byte
	whole := len(text) / k.group
	if whole > 0 {
		k.hash(&state, &text[0], whole)
	}
	return k.finish(state, text[whole*k.group:], len(text), nonce)
}

func (k *kernel) Seal(cell []byte, nonce Nonce) {
	var state [blockSize]byte
	text := cell[:len(cell)-TagSize]
	whole := len(text) / k.group
	if whole > 0 {
		k.counterMode(counterOf(nonce, counterAt(0)), &text[0], &text[0], 1)
	}
	if whole > 1 { // the hash is a group behind the cipher
		k.counterModeAndHash(counterOf(nonce, counterAt(k.group)), &text[k.group], &text[k.group], whole-1, &state, &text[0])
	}
	rest := text[whole*k.group:]
	k.crypt(rest, rest, nonce, counterAt(whole*k.group))
	tag := k.finish(state, text[max(0, whole-1)*k.group:], len(text), nonce)
	copy(cell[len(text):], tag[:])
}

func (k *kernel) Open(dst, cell []byte, nonce Nonce) bool {
	if len(cell) < TagSize {
		return false
	}
	var state [blockSize]byte
	text := cell[:len(cell)-TagSize]
	dst = dst[:len(text)]
	whole := len(text) / k.group * k.group
	if whole > 0 {
		k.counterModeAndHash(counterOf(nonce, counterAt(0)), &dst[0], &text[0], whole/k.group, &state, &text[0])
	}
	if tag := k.finish(state, text[whole:], len(text), nonce); subtle.ConstantTimeCompare(tag[:], cell[len(text):]) != 1 {
		clear(dst)
		return false
	}
	k.crypt(dst[whole:], text[whole:], nonce, counterAt(whole))
	return true
}
