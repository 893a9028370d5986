package gpu

import (
	_ "embed"
	"strings"
)

//go:generate clang-16 -x cuda -std=c++17 --cuda-device-only -nocudainc -nocudalib --cuda-gpu-arch=sm_52 --cuda-feature=+ptx63 -O3 -Wall -Werror -S kernels.cu -o kernels.ptx

//go:embed kernels.ptx
var kernels string

// The compute capabilities that the kernels are built for. The newest drivers are dropping all before the second.
const (
	oldestCapability = 52
	newerCapability  = 75
)

// retarget returns the PTX for a device. A test checks that this is all that the compiler would change.
func retarget(ptx string, capability int) string {
	if capability < newerCapability {
		return ptx
	}
	return strings.Replace(ptx, "\n.target sm_52\n", "\n.target sm_75\n", 1)
}
