package gpu

import (
	_ "embed"
	"strings"
)

//go:generate clang-16 -x cuda -std=c++17 --cuda-device-only -nocudainc -nocudalib --cuda-gpu-arch=sm_52 --cuda-feature=+ptx63 -O3 -Wall -Werror -S kernels.cu -o kernels.ptx

//go:embed kernels.ptx
var kernels string

// These are the compute capabilities that the kernels are built for. The newest drivers are dropping support for everything
// below newerCapability.
const (
	oldestCapability = 52
	newerCapability  = 75
)

// retarget returns the PTX with its target set to suit a device. A test checks that the compiler's output for the two
// targets differs only in that line.
func retarget(ptx string, capability int) string {
	if capability < newerCapability {
		return ptx
	}
	return strings.Replace(ptx, "\n.target sm_52\n", "\n.target sm_75\n", 1)
}
