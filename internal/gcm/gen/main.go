// Command gen writes the assembly of package gcm. No branch or address in it depends on a key or on data.
package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

const (
	rounds = 14
	// lanes registers of two blocks each make a group.
	lanes     = 8
	groupSize = 32 * lanes
	// ahead is how far ahead the source is fetched, since it is mostly not in a cache.
	ahead = 2048
)

func main() {
	ConstraintExpr("amd64")
	reverse := constant("reverse", 0x08090a0b0c0d0e0f, 0x0001020304050607, 0x08090a0b0c0d0e0f, 0x0001020304050607)
	polynomial := constant("polynomial", 1, 0xc200000000000000, 1, 0xc200000000000000)
	expandKey()
	first, step := constant("first", 0, 0, 1, 0), constant("step", 2, 0, 2, 0)
	counterMode(reverse, first, step, nil)
	counterMode(reverse, first, step, &polynomial)
	multiply(polynomial)
	hash(reverse, polynomial)
	Generate()
}

func constant(name string, words ...uint64) Mem {
	at := GLOBL(name, RODATA|NOPTR)
	for i, word := range words {
		DATA(8*i, U64(word))
	}
	return at
}

func pointer(name string) Mem { return Mem{Base: Load(Param(name), GP64())} }

func expandKey() {
	TEXT("expandKey", NOSPLIT, "func(keys *[15][16]byte, key *[32]byte)")
	Pragma("noescape")
	Doc("expandKey computes the round keys of AES-256.")
	keys, key := pointer("keys"), pointer("key")
	older, newer, assist, shifted := X0, X1, X2, X3
	for i, half := range []VecPhysical{older, newer} {
		VMOVDQU(key.Offset(16*i), half)
		VMOVDQU(half, keys.Offset(16*i))
	}
	for round := 2; round <= rounds; round++ {
		// Even rounds rotate the last word and add a constant; odd ones only substitute it.
		if round%2 == 0 {
			VAESKEYGENASSIST(U8(1<<(round/2-1)), newer, assist)
			VPSHUFD(U8(0xff), assist, assist)
		} else {
			VAESKEYGENASSIST(U8(0), newer, assist)
			VPSHUFD(U8(0xaa), assist, assist)
		}
		for _, bytes := range []U8{4, 8} { // each word becomes the sum of those up to it
			VPSLLDQ(bytes, older, shifted)
			VPXOR(shifted, older, older)
		}
		VPXOR(assist, older, older)
		VMOVDQU(older, keys.Offset(16*round))
		older, newer = newer, older
	}
	VZEROALL()
	RET()
}

// counterMode also hashes, if it is given the polynomial. The two use different parts of the processor, so a block of the hash
// between two rounds of the cipher costs little.
func counterMode(reverse, first, step Mem, polynomial *Mem) {
	const arguments = "keys *[15][16]byte, counter *[16]byte, dst, src *byte, groups int"
	if polynomial == nil {
		TEXT("counterMode", NOSPLIT, "func("+arguments+")")
		Doc("counterMode adds the key stream to one or more groups, counting in the last 32 bits of the counter.")
	} else {
		TEXT("counterModeAndHash", NOSPLIT, "func("+arguments+", powers *[16][16]byte, state *[16]byte, data *byte)")
		Doc("counterModeAndHash also takes as many groups of data into the state, each before that group of dst is written.")
	}
	Pragma("noescape")
	keys, start, dst, src := pointer("keys"), pointer("counter"), pointer("dst"), pointer("src")
	groups := Load(Param("groups"), GP64())
	blocks := []VecPhysical{Y0, Y1, Y2, Y3, Y4, Y5, Y6, Y7}
	key, counter, shuffle, block, low, middle, high, scratch := Y8, Y9, Y10, Y11, Y12, Y13, Y14, Y15
	VMOVDQU(reverse, shuffle)
	VBROADCASTI128(start, counter)
	VPSHUFB(shuffle, counter, counter)
	VPADDD(first, counter, counter)
	var powers, state, data Mem
	if polynomial != nil {
		powers, state, data = pointer("powers"), pointer("state"), pointer("data")
	}

	Label("group")
	VBROADCASTI128(keys, key)
	for _, block := range blocks {
		VPSHUFB(shuffle, counter, block)
		VPADDD(step, counter, counter)
		VPXOR(key, block, block)
	}
	for round := 1; round <= rounds; round++ {
		VBROADCASTI128(keys.Offset(16*round), key)
		for _, block := range blocks {
			if round < rounds {
				VAESENC(key, block, block)
			} else {
				VAESENCLAST(key, block, block)
			}
		}
		if round <= groupSize/64 {
			PREFETCHT0(src.Offset(ahead + 64*(round-1)))
		}
		if i := lanes - round; polynomial != nil && i >= 0 {
			VMOVDQU(data.Offset(32*i), block)
			VPSHUFB(shuffle, block, block)
			if i == 0 {
				VMOVDQU(state, X15)
				VPXOR(scratch, block, block)
			}
			accumulate(block, powers.Offset(32*i), low, middle, high, scratch, i == lanes-1)
		} else if polynomial != nil && round == lanes+2 {
			reduce(*polynomial, low, middle, high, scratch)
			VEXTRACTI128(U8(1), high, X15)
			VPXOR(X15, X14, X15)
			VMOVDQU(X15, state)
			ADDQ(U32(groupSize), data.Base)
		}
	}
	for i, block := range blocks {
		VPXOR(src.Offset(32*i), block, block)
		VMOVDQU(block, dst.Offset(32*i))
	}
	ADDQ(U32(groupSize), src.Base)
	ADDQ(U32(groupSize), dst.Base)
	DECQ(groups)
	JNZ(LabelRef("group"))
	VZEROALL()
	RET()
}

// accumulate adds the carry-less product of a and b to three overlapping sums, or with start, sets them to it.
func accumulate(a, b Op, low, middle, high, scratch VecPhysical, start bool) {
	for i, part := range []struct {
		halves U8
		sum    VecPhysical
	}{{0x00, low}, {0x11, high}, {0x01, middle}, {0x10, middle}} {
		if start && i < 3 {
			VPCLMULQDQ(part.halves, b, a, part.sum)
			continue
		}
		VPCLMULQDQ(part.halves, b, a, scratch)
		VPXOR(scratch, part.sum, part.sum)
	}
}

// reduce leaves the three sums in high as one field element, by Montgomery's method: each fold clears 64 low bits.
func reduce(polynomial Op, low, middle, high, scratch VecPhysical) {
	for _, fold := range [][2]VecPhysical{{low, middle}, {middle, high}} {
		from, to := fold[0], fold[1]
		VPCLMULQDQ(U8(0x10), polynomial, from, scratch)
		VPSHUFD(U8(0x4e), from, from)
		VPXOR(from, to, to)
		VPXOR(scratch, to, to)
	}
}

func multiply(polynomial Mem) {
	TEXT("multiply", NOSPLIT, "func(product, a, b *[16]byte)")
	Pragma("noescape")
	Doc("multiply is the dot operation of POLYVAL.")
	VMOVDQU(pointer("a"), X0)
	accumulate(X0, pointer("b"), X1, X2, X3, X4, true)
	reduce(polynomial, X1, X2, X3, X4)
	VMOVDQU(X3, pointer("product"))
	VZEROALL()
	RET()
}

func hash(reverse, polynomial Mem) {
	TEXT("hash", NOSPLIT, "func(powers *[16][16]byte, state *[16]byte, data *byte, groups int)")
	Pragma("noescape")
	Doc("hash takes one or more groups into the state, with one reduction for each.")
	powers, saved, data := pointer("powers"), pointer("state"), pointer("data")
	groups := Load(Param("groups"), GP64())
	block, low, middle, high, scratch, state, shuffle, modulus := Y0, Y1, Y2, Y3, Y4, Y5, Y6, Y7
	VMOVDQU(reverse, shuffle)
	VBROADCASTI128(polynomial, modulus)
	VMOVDQU(saved, X5)

	Label("group")
	// The first blocks come last, since only they have to wait for the group before.
	for i := lanes - 1; i >= 0; i-- {
		VMOVDQU(data.Offset(32*i), block)
		VPSHUFB(shuffle, block, block)
		if i == 0 {
			VPXOR(state, block, block)
		}
		accumulate(block, powers.Offset(32*i), low, middle, high, scratch, i == lanes-1)
	}
	reduce(modulus, low, middle, high, scratch)
	VEXTRACTI128(U8(1), high, X4)
	VPXOR(X4, X3, X5)
	ADDQ(U32(groupSize), data.Base)
	DECQ(groups)
	JNZ(LabelRef("group"))
	VMOVDQU(X5, saved)
	VZEROALL()
	RET()
}
