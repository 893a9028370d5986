package cauchy

import "github.com/klauspost/cpuid/v2"

//go:generate go run ./gen -out kernel_amd64.s -pkg cauchy

// supported returns the kernels that this processor can run, the fastest first.
func supported() (all []*kernel) {
	if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.GFNI) {
		all = append(all, &kernel{"GFNI", 64, [...]gatherer{gatherGFNIx1, gatherGFNIx2, gatherGFNIx3}, scatterGFNI})
	}
	if cpuid.CPU.Supports(cpuid.AVX2) {
		all = append(all, &kernel{"AVX2", 32, [...]gatherer{gatherAVX2x1, gatherAVX2x2, gatherAVX2x3}, scatterAVX2})
	}
	return all
}

//go:noescape
func gatherAVX2x1(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func gatherAVX2x2(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func gatherAVX2x3(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func scatterAVX2(out *[run]*byte, sums *byte, stride, n int, t *twiddles)

//go:noescape
func gatherGFNIx1(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func gatherGFNIx2(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func gatherGFNIx3(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func scatterGFNI(out *[run]*byte, sums *byte, stride, n int, t *twiddles)
