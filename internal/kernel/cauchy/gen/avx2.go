package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

// With AVX2 a product is two table look-ups, by the halves of each byte.
const width = 32

var (
	values                                  = [run]VecPhysical{Y0, Y1, Y2, Y3, Y4, Y5, Y6, Y7}
	low, high, byLow, byHigh, spare, nibble = Y8, Y9, Y10, Y11, Y12, Y15
)

func split(x VecPhysical) {
	VPSRLQ(U8(4), x, high)
	VPAND(nibble, x, low)
	VPAND(nibble, high, high)
}

// butterflies does the layer whose pairs are span apart: from values towards coefficients or, with forward, back.
func butterflies(t Mem, span int, forward bool) {
	for at := 0; at < run; at += 2 * span {
		factor := t.Offset(twiddle(span, at) * factorSize)
		VMOVDQU(factor, byLow)
		VMOVDQU(factor.Offset(width), byHigh)
		for i := at; i < at+span; i++ {
			a, b := values[i], values[i+span]
			if !forward {
				VPXOR(a, b, b)
			}
			split(b)
			VPSHUFB(low, byLow, low)
			VPSHUFB(high, byHigh, high)
			VPXOR(low, a, a)
			VPXOR(high, a, a)
			if forward {
				VPXOR(a, b, b)
			}
		}
	}
}

func gatherAVX2(runs int, mask Mem) {
	TEXT(fmt.Sprint("gatherAVX2x", runs), NOSPLIT, gatherSignature)
	data, weights := pointers("data", run, sliceSize), pointers("weights", runs, 8)
	sums, t, at := pointer("sums"), pointer("t"), Load(Param("at"), GP64())
	end := AllocLocal(8)
	n, _ := Param("n").Resolve()
	MOVQ(at, end)
	ADDQ(n.Addr, at)
	XCHGQ(at, end)
	VPBROADCASTB(mask, nibble)

	Label("column")
	for half := range 2 { // of a cache line
		for i, x := range values {
			from := Mem{Base: data[i], Index: at, Scale: 1}
			VMOVDQU(from.Offset(half*width), x)
			if i%2 == half {
				PREFETCHT1(from.Offset(ahead))
			}
		}
		for span := 1; span < run; span *= 2 {
			butterflies(t, span, false)
		}
		for i, x := range values {
			split(x)
			for q, weight := range weights {
				sum := sums.Offset(((half*runs+q)*run + i) * width)
				VMOVDQU(Mem{Base: weight}, byLow)
				VMOVDQU(Mem{Base: weight, Disp: width}, byHigh)
				VPSHUFB(low, byLow, byLow)
				VPSHUFB(high, byHigh, byHigh)
				VPXOR(sum, byLow, spare)
				VPXOR(byHigh, spare, spare)
				VMOVDQU(spare, sum)
			}
		}
	}
	ADDQ(U32(2*runs*run*width), sums.Base)
	ADDQ(U8(2*width), at)
	CMPQ(at, end)
	JB(LabelRef("column"))
	VZEROUPPER()
	RET()
}

func scatterAVX2(mask Mem) {
	TEXT("scatterAVX2", NOSPLIT, scatterSignature)
	out, sums, t := pointers("out", run, 8), pointer("sums"), pointer("t")
	stride, n, at := Load(Param("stride"), GP64()), Load(Param("n"), GP64()), GP64()
	XORQ(at, at)
	VPBROADCASTB(mask, nibble)
	VPXOR(spare, spare, spare)

	Label("column")
	for i, x := range values {
		VMOVDQU(sums.Offset(i*width), x)
		VMOVDQU(spare, sums.Offset(i*width))
	}
	for span := run / 2; span >= 1; span /= 2 {
		butterflies(t, span, true)
	}
	for i, x := range values {
		to := Mem{Base: out[i], Index: at, Scale: 1}
		VMOVDQU(x, to)
		PREFETCHT1(to.Offset(ahead))
	}
	ADDQ(stride, sums.Base)
	ADDQ(U8(width), at)
	CMPQ(at, n)
	JB(LabelRef("column"))
	VZEROUPPER()
	RET()
}
