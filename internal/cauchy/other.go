//go:build !amd64

package cauchy

func supported() bool { return false }

const noKernel = "cauchy: there is no kernel for this processor"

func gather(int, *byte, *[run][]byte, int, int, *twiddles, *[mostRuns]*factor) { panic(noKernel) }

func scatter(*[run]*byte, *byte, int, int, *twiddles) { panic(noKernel) }
