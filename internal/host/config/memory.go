package config

import (
	"math"
	"os"
	"runtime"
	"strconv"
	"sync"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"nlda/internal/host/vmlimit"
)

const (
	// A host with many cores is taken to have a network to match. mostMemory is a third of a second of a 100 Gbit link.
	memoryPerCore, leastMemory, mostMemory = 128 << 20, 256 << 20, 4 << 30
	leastWriteWindow                       = 128 << 20
)

// StripeMemory returns the memory budget for stripe buffers. The default has room for at least two, so that one stripe can
// fill while another is written.
func (c *Config) StripeMemory() int {
	if c.Memory > 0 {
		return int(c.Memory)
	}
	return max(2*c.Geometry().Full().BufferSize(), hostMemory())
}

func defaultWriteWindow() Size { return Size(max(leastWriteWindow, hostMemory()/4)) }

var hostMemory = sync.OnceValue(func() int {
	return vmlimit.Budget(memoryFor(runtime.GOMAXPROCS(0), allowedMemory(os.Getenv)), leastMemory)
})

// memoryFor returns the memory for stripes that suits a process with so many cores, which is allowed so many bytes.
func memoryFor(cores int, allowed uint64) int {
	return max(leastMemory, min(cores*memoryPerCore, mostMemory, int(allowed/8)))
}

// allowedMemory returns the least of the host's memory, the cgroup's limit and the Slurm job's. Slurm may enforce that without a cgroup.
func allowedMemory(getenv func(string) string) uint64 {
	number := func(name string) uint64 {
		n, _ := strconv.ParseUint(getenv(name), 10, 24) // zero if it is not set
		return n
	}
	ofHost, _ := memlimit.FromSystem() // both give zero if they find no limit
	ofCgroup, _ := memlimit.FromCgroup()
	allowed := uint64(math.MaxUint64)
	for _, limit := range []uint64{
		ofHost, ofCgroup, number("SLURM_MEM_PER_NODE") << 20, number("SLURM_MEM_PER_CPU") * max(1, number("SLURM_CPUS_ON_NODE")) << 20,
	} {
		if limit > 0 {
			allowed = min(allowed, limit)
		}
	}
	return allowed
}
