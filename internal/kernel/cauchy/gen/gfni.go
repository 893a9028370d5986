package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

// With AVX-512 and GFNI a product is one instruction on a whole cache line, and all constants stay in registers.
const (
	line     = 64
	matrixAt = 64 // in a factor
)

var (
	lines    = [run]VecPhysical{Z0, Z1, Z2, Z3, Z4, Z5, Z6, Z7}
	matrices = [run - 1]VecPhysical{Z16, Z17, Z18, Z19, Z20, Z21, Z22}
	weighted = [3]VecPhysical{Z23, Z24, Z25}
	product  = Z8
)

func loadTwiddles() {
	t := pointer("t")
	for i, matrix := range matrices {
		VPBROADCASTQ(t.Offset(i*factorSize+matrixAt), matrix)
	}
}

func butterfliesGFNI(span int, forward bool) {
	for at := 0; at < run; at += 2 * span {
		for i := at; i < at+span; i++ {
			a, b := lines[i], lines[i+span]
			if !forward {
				VPXORQ(a, b, b)
			}
			VGF2P8AFFINEQB(U8(0), matrices[twiddle(span, at)], b, product)
			VPXORQ(product, a, a)
			if forward {
				VPXORQ(a, b, b)
			}
		}
	}
}

func gatherGFNI(runs int) {
	TEXT(fmt.Sprint("gatherGFNIx", runs), NOSPLIT, gatherSignature)
	loadTwiddles()
	for q, weight := range pointers("weights", runs, 8) {
		VPBROADCASTQ(Mem{Base: weight, Disp: matrixAt}, weighted[q])
	}
	data, sums := pointers("data", run, sliceSize), pointer("sums")
	at, end := Load(Param("at"), GP64()), Load(Param("n"), GP64())
	ADDQ(at, end)

	Label("column")
	for i, x := range lines {
		from := Mem{Base: data[i], Index: at, Scale: 1}
		VMOVDQU64(from, x)
		PREFETCHT1(from.Offset(ahead))
	}
	for span := 1; span < run; span *= 2 {
		butterfliesGFNI(span, false)
	}
	for q := range runs {
		for i, x := range lines {
			sum := sums.Offset((q*run + i) * line)
			VGF2P8AFFINEQB(U8(0), weighted[q], x, product)
			VPXORQ(sum, product, product)
			VMOVDQU64(product, sum)
		}
	}
	ADDQ(U32(runs*run*line), sums.Base)
	ADDQ(U8(line), at)
	CMPQ(at, end)
	JB(LabelRef("column"))
	VZEROUPPER()
	RET()
}

func scatterGFNI() {
	TEXT("scatterGFNI", NOSPLIT, scatterSignature)
	loadTwiddles()
	out, sums := pointers("out", run, 8), pointer("sums")
	stride, n, at, zero := Load(Param("stride"), GP64()), Load(Param("n"), GP64()), GP64(), Z9
	XORQ(at, at)
	VPXORQ(zero, zero, zero)

	Label("column")
	for i, x := range lines {
		VMOVDQU64(sums.Offset(i*line), x)
		VMOVDQU64(zero, sums.Offset(i*line))
	}
	for span := run / 2; span >= 1; span /= 2 {
		butterfliesGFNI(span, true)
	}
	for i, x := range lines {
		to := Mem{Base: out[i], Index: at, Scale: 1}
		VMOVDQU64(x, to)
		PREFETCHT1(to.Offset(ahead))
	}
	ADDQ(stride, sums.Base)
	ADDQ(U8(line), at)
	CMPQ(at, n)
	JB(LabelRef("column"))
	VZEROUPPER()
	RET()
}
