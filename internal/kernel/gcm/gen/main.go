// Command gen writes the assembly of package gcm. No branch or address in it depends on a key or on data.
package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

const (
	rounds = 14
	// lanes is the number of registers in a group.
	lanes = 8
	// ahead is the prefetch distance in bytes. The source is usually not in a cache.
	ahead = 2048
)

func main() {
	ConstraintExpr("amd64")
	reverse := constant("reverse", 0x08090a0b0c0d0e0f, 0x0001020304050607)
	polynomial := constant("polynomial", 1, 0xc200000000000000)
	expandKey()
	multiply(polynomial)
	first := constant("first", 0, 0, 1, 0, 2, 0, 3, 0)
	for _, w := range []width{32, 64} {
		step := constant(fmt.Sprint("step", 8*w), uint64(w)/16, 0)
		counterMode(w, reverse, first, step, nil)
		counterMode(w, reverse, first, step, &polynomial)
		hash(w, reverse, polynomial)
	}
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

// counterMode emits the counter mode. If polynomial is not nil, the code also computes the hash. The cipher and the hash
// use different parts of the processor, so hashing a block between two rounds of the cipher costs little.
func counterMode(w width, reverse, first, step Mem, polynomial *Mem) {
	const arguments = "keys *[15][16]byte, counter *[16]byte, dst, src *byte, groups int"
	if polynomial == nil {
		TEXT(fmt.Sprint("counterMode", 8*w), NOSPLIT, "func("+arguments+")")
	} else {
		TEXT(fmt.Sprint("counterModeAndHash", 8*w), NOSPLIT, "func("+arguments+", powers *[16]byte, state *[16]byte, data *byte)")
	}
	Pragma("noescape")
	keys, start, dst, src := pointer("keys"), pointer("counter"), pointer("dst"), pointer("src")
	groups := Load(Param("groups"), GP64())
	var blocks [lanes]VecPhysical
	for i := range blocks {
		blocks[i] = w.reg(i)
	}
	key, counter, shuffle, block := w.reg(8), w.reg(9), w.reg(10), w.reg(11)
	low, middle, high, scratch := w.reg(12), w.reg(13), w.reg(14), w.reg(15)
	w.broadcast(reverse, shuffle)
	w.broadcast(start, counter)
	VPSHUFB(shuffle, counter, counter)
	VPADDD(first, counter, counter)
	var powers, state, data Mem
	if polynomial != nil {
		powers, state, data = pointer("powers"), pointer("state"), pointer("data")
	}

	Label("group")
	w.broadcast(keys, key)
	w.broadcast(step, scratch)
	for _, block := range blocks {
		VPSHUFB(shuffle, counter, block)
		VPADDD(scratch, counter, counter)
		xor(key, block, block)
	}
	for round := 1; round <= rounds; round++ {
		w.broadcast(keys.Offset(16*round), key)
		for _, block := range blocks {
			if round < rounds {
				VAESENC(key, block, block)
			} else {
				VAESENCLAST(key, block, block)
			}
		}
		if round <= w.groupSize()/64 {
			PREFETCHT0(src.Offset(ahead + 64*(round-1)))
		}
		if i := lanes - round; polynomial != nil && i >= 0 {
			w.move(data.Offset(int(w)*i), block)
			VPSHUFB(shuffle, block, block)
			if i == 0 {
				VMOVDQU(state, scratch.AsX())
				xor(scratch, block, block)
			}
			accumulate(block, powers.Offset(int(w)*i), low, middle, high, scratch, i == lanes-1)
		} else if polynomial != nil && round == lanes+2 {
			w.broadcast(*polynomial, block)
			reduce(block, low, middle, high, scratch)
			addBlocks(high, scratch)
			VMOVDQU(scratch.AsX(), state)
			ADDQ(U32(w.groupSize()), data.Base)
		}
	}
	for i, block := range blocks {
		xor(src.Offset(int(w)*i), block, block)
		w.move(block, dst.Offset(int(w)*i))
	}
	ADDQ(U32(w.groupSize()), src.Base)
	ADDQ(U32(w.groupSize()), dst.Base)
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
		xor(scratch, part.sum, part.sum)
	}
}

// reduce leaves the three sums in high as one field element, by Montgomery's method: each fold clears 64 low bits.
func reduce(polynomial Op, low, middle, high, scratch VecPhysical) {
	for _, fold := range [][2]VecPhysical{{low, middle}, {middle, high}} {
		from, to := fold[0], fold[1]
		VPCLMULQDQ(U8(0x10), polynomial, from, scratch)
		VPSHUFD(U8(0x4e), from, from)
		xor(from, to, to)
		xor(scratch, to, to)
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

func hash(w width, reverse, polynomial Mem) {
	TEXT(fmt.Sprint("hash", 8*w), NOSPLIT, "func(powers *[16]byte, state *[16]byte, data *byte, groups int)")
	Pragma("noescape")
	powers, saved, data := pointer("powers"), pointer("state"), pointer("data")
	groups := Load(Param("groups"), GP64())
	block, low, middle, high := w.reg(0), w.reg(1), w.reg(2), w.reg(3)
	scratch, state, shuffle, modulus := w.reg(4), w.reg(5), w.reg(6), w.reg(7)
	w.broadcast(reverse, shuffle)
	w.broadcast(polynomial, modulus)
	VMOVDQU(saved, state.AsX())

	Label("group")
	// The first blocks come last, since only they have to wait for the group before.
	for i := lanes - 1; i >= 0; i-- {
		w.move(data.Offset(int(w)*i), block)
		VPSHUFB(shuffle, block, block)
		if i == 0 {
			xor(state, block, block)
		}
		accumulate(block, powers.Offset(int(w)*i), low, middle, high, scratch, i == lanes-1)
	}
	reduce(modulus, low, middle, high, scratch)
	addBlocks(high, state)
	ADDQ(U32(w.groupSize()), data.Base)
	DECQ(groups)
	JNZ(LabelRef("group"))
	VMOVDQU(state.AsX(), saved)
	VZEROALL()
	RET()
}
