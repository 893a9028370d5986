//go:build !race

// The race detector reserves terabytes of address space, so it cannot run under a limit.

package main

import (
	"fmt"
	"strings"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/rados"
)

// limited runs fta under `ulimit -v`, as on a login node with many processors. It must succeed, or else fail with one line that names
// the limit.
func (s shell) limited(mib int, works bool, command string) {
	s.t.Helper()
	fta := s.binary
	s.binary = "bash"
	out, err := s.with("GOMAXPROCS=128").command("-c", fmt.Sprintf(`ulimit -v %d; exec "$0" %s`, mib<<10, command), fta).CombinedOutput()
	oneLine := strings.Count(string(out), "\n") == 1 && strings.Contains(string(out), fmt.Sprintf("`ulimit -v` allows %d MiB", mib))
	if works && err != nil || !works && (codeOf(err) != exit.Failed || !oneLine) {
		s.t.Errorf("fta %s with %d MiB: %v\n%.600s", command, mib, err, out)
	}
}

func TestUnderALimitOnAddressSpace(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: treetest.QuickDir(t), binary: "fta"}
	s.run(0, "init", "archive") // with 150 disks, each of which takes a thread, and stripes of 144 MiB
	s.file("src/large", 4<<20)
	for i := range 50 {
		s.file(fmt.Sprint("src/", i), 100)
	}
	s.run(0, "put", "src", "/")
	client := s.with("FTA_SERVER=" + s.serve("n1").unix)
	for _, mib := range []int{200, 800, 1535, 1536, 1800, 4096} {
		starts, hasStripe := mib >= 1536, mib >= 1800
		s.limited(mib, starts, "ls -R /")
		s.limited(mib, hasStripe, fmt.Sprint("put src /direct", mib))
		s.limited(mib, hasStripe, fmt.Sprint("get /src direct", mib))
		s.limited(mib, hasStripe, "verify /src --against src")
		client.limited(mib, starts, fmt.Sprint("put - -T /piped", mib, " <src/large"))
		client.limited(mib, starts, fmt.Sprintf("cat /piped%d >client%[1]d", mib))
	}
	treetest.Same(t, s.at("src"), s.at("direct1800/src"))
	s.sh("cmp src/large client1536")
}

// librados needs room of its own, and a large stack while it is loaded.
func TestCephUnderALimitOnAddressSpace(t *testing.T) {
	t.Parallel()
	s, ceph := shell{t: t, dir: treetest.QuickDir(t), binary: "fta"}, cephtest.For(t, rados.Open, 6)
	s.run(0, "init", "archive", "--ceph-conf", ceph.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool,
		"--ceph-namespace=limited", "--data-shards=4", "--parity-shards=2", "--shard-size=128K")
	s.file("src/large", 4<<20)
	for _, mib := range []int{1600, 2000} {
		s.limited(mib, mib == 2000, "put src /")
		s.limited(mib, mib == 2000, "get /src out")
	}
	treetest.Same(t, s.at("src"), s.at("out/src"))
}
