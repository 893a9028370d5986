// Command gen writes the assembly of package cauchy.
package main

import (
	. "github.com/mmcloughlin/avo/build"   //nolint:revive // so that it reads as assembly
	. "github.com/mmcloughlin/avo/operand" //nolint:revive // likewise
	. "github.com/mmcloughlin/avo/reg"     //nolint:revive // likewise
)

const (
	run        = 8
	factorSize = 96
	sliceSize  = 24
	// ahead is the prefetch distance, and equals tile in package cauchy. The next tile is fetched during the current one,
	// because the processor's own prefetcher cannot follow 120 short reads at once.
	ahead = 2048

	gatherSignature  = "func(sums *byte, data *[8][]byte, at, n int, t, weights *byte)"
	scatterSignature = "func(out *[8]*byte, sums *byte, stride, n int, t *byte)"
)

func main() {
	ConstraintExpr("amd64")
	mask := GLOBL("nibble", RODATA|NOPTR)
	DATA(0, U8(15))
	for runs := 1; runs <= 3; runs++ {
		gatherAVX2(runs, mask)
		gatherGFNI(runs)
	}
	scatterAVX2(mask)
	scatterGFNI()
	Generate()
}

func pointer(name string) Mem { return Mem{Base: Load(Param(name), GP64())} }

// pointers loads n pointers into registers, from the array that a parameter points to. They lie stride bytes apart.
func pointers(name string, n, stride int) (all []Register) {
	from := pointer(name)
	for i := range n {
		all = append(all, GP64())
		MOVQ(from.Offset(i*stride), all[i])
	}
	return all
}

// twiddle returns the index of the constant for the butterflies whose pairs are span apart, in the group that starts at
// shard at of a run.
func twiddle(span, at int) int { return run - run/span + at/(2*span) }
