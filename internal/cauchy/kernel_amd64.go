package cauchy

import "github.com/klauspost/cpuid/v2"

//go:generate go run ./gen -out avx2_amd64.s -pkg cauchy

func supported() bool { return cpuid.CPU.Supports(cpuid.AVX2) }

// gather adds the weighted coefficients of n bytes of a run of data to the sums of some runs of parity. The sums lie 32 bytes of
// each at a time.
func gather(runs int, sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor) {
	switch runs {
	case 1:
		gather1(sums, data, at, n, t, weights)
	case 2:
		gather2(sums, data, at, n, t, weights)
	default:
		gather3(sums, data, at, n, t, weights)
	}
}

//go:noescape
func gather1(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func gather2(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

//go:noescape
func gather3(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

// scatter turns the sums of one run of parity into n bytes of its shards, and clears them.
//
//go:noescape
func scatter(out *[run]*byte, sums *byte, stride, n int, t *twiddles)
