package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

// width is the size of a register in bytes: 32 for AVX2, or 64 for AVX-512. Both use only the 16 registers that VZEROALL wipes.
type width int

func (w width) groupSize() int { return lanes * int(w) }

func (w width) reg(n int) VecPhysical {
	if w == 64 {
		return []VecPhysical{Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7, Z8, Z9, Z10, Z11, Z12, Z13, Z14, Z15}[n]
	}
	return []VecPhysical{Y0, Y1, Y2, Y3, Y4, Y5, Y6, Y7, Y8, Y9, Y10, Y11, Y12, Y13, Y14, Y15}[n]
}

func (w width) move(from, to Op) {
	if w == 64 {
		VMOVDQU64(from, to)
	} else {
		VMOVDQU(from, to)
	}
}

// broadcast fills a register with copies of a block.
func (w width) broadcast(from Mem, to VecPhysical) {
	if w == 64 {
		VBROADCASTI32X4(from, to)
	} else {
		VBROADCASTI128(from, to)
	}
}

func xor(a Op, b, to Register) {
	if to.Size() == 64 {
		VPXORQ(a, b, to)
	} else {
		VPXOR(a, b, to)
	}
}

// addBlocks leaves the sum of the blocks of from in the first block of to, and zeros above it. It spoils from.
func addBlocks(from, to VecPhysical) {
	if from.Size() == 64 {
		VEXTRACTI64X4(U8(1), from, to.AsY())
		VPXOR(to.AsY(), from.AsY(), from.AsY())
	}
	VEXTRACTI128(U8(1), from.AsY(), to.AsX())
	VPXOR(to.AsX(), from.AsX(), to.AsX())
}
