package config

import "testing"

func TestDefaultMemoryFollowsTheCoresAndTheLimits(t *testing.T) {
	const mib, gib = 1 << 20, 1 << 30
	for _, c := range []struct {
		cores   int
		allowed uint64
		want    int
	}{
		{1, 24 * gib, 256 * mib}, {2, 24 * gib, 256 * mib}, {8, 24 * gib, gib}, {32, 256 * gib, 4 * gib}, {256, 1024 * gib, 4 * gib},
		{64, 8 * gib, gib}, {64, gib, 256 * mib},
	} {
		if got := memoryFor(c.cores, c.allowed); got != c.want {
			t.Errorf("%d cores and %d MiB give %d MiB, not %d", c.cores, c.allowed/mib, got/mib, c.want/mib)
		}
	}
}

func TestASlurmJobsMemoryIsALimit(t *testing.T) {
	outside := allowedMemory(func(string) string { return "" })
	for _, c := range []struct {
		env  map[string]string
		want uint64
	}{
		{map[string]string{"SLURM_MEM_PER_NODE": "100"}, 100 << 20},
		{map[string]string{"SLURM_MEM_PER_CPU": "25", "SLURM_CPUS_ON_NODE": "6"}, 150 << 20},
		{map[string]string{"SLURM_MEM_PER_NODE": "0", "SLURM_CPUS_ON_NODE": "6"}, outside}, // --mem=0 asks for all
		{map[string]string{"SLURM_MEM_PER_NODE": "much"}, outside},
	} {
		if got := allowedMemory(func(name string) string { return c.env[name] }); got != c.want {
			t.Errorf("%v allows %d bytes, not %d", c.env, got, c.want)
		}
	}
}
