// Command gen writes the assembly of package crc32c.
package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

const line = 64

func main() {
	ConstraintExpr("amd64")
	TEXT("fold", NOSPLIT, "func(data *byte, groups int, factors *[2]uint64) uint32")
	last, data := AllocLocal(4*line), Mem{Base: Load(Param("data"), GP64())}
	groups, ones := Load(Param("groups"), GP64()), GP32()
	sums, factors, low := []VecPhysical{Z0, Z1, Z2, Z3}, Z4, Z5
	VBROADCASTI32X4(Mem{Base: Load(Param("factors"), GP64())}, factors)
	for i, sum := range sums {
		VMOVDQU64(data.Offset(i*line), sum)
	}
	MOVL(I32(-1), ones) // a CRC inverts the first four bytes, and its result
	VMOVD(ones, low.AsX())
	VPXORQ(low, sums[0], sums[0])
	JMP(LabelRef("next"))

	Label("group")
	for i, sum := range sums {
		const xorOfThree = 0x96
		VPCLMULQDQ(U8(0x00), factors, sum, low)
		VPCLMULQDQ(U8(0x11), factors, sum, sum)
		VPTERNLOGQ(U8(xorOfThree), data.Offset(i*line), low, sum)
	}
	Label("next")
	ADDQ(U32(len(sums)*line), data.Base)
	DECQ(groups)
	JNZ(LabelRef("group"))

	for i, sum := range sums {
		VMOVDQU64(sum, last.Offset(i*line))
	}
	VZEROUPPER()
	crc := GP64()
	XORQ(crc, crc)
	for at := 0; at < len(sums)*line; at += 8 {
		CRC32Q(last.Offset(at), crc)
	}
	NOTL(crc.As32())
	Store(crc.As32(), ReturnIndex(0))
	RET()
	Generate()
}
