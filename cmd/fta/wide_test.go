//go:build wide && maintenance

package main

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"nlda/internal/dev/cephtest"
	"nlda/rados"
)

func TestWideMountWith24OSDsGone(t *testing.T) {
	s, cluster := newSite(t), cephtest.For(t, rados.Open, 150)
	s.run(0, "init", "archive", "--ceph-conf", cluster.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool)
	s.compareTreesThroughAMount(func() { cluster.TakeDown(syscall.SIGKILL, rand.New(rand.NewPCG(1, 1)).Perm(cluster.OSDs)[:24]...) })
}

// Every host is restarted and one is added, while users store and read files. With -v it prints the figures.
func TestWideMaintenance(t *testing.T) {
	const hosts, perHost = 25, 6
	s := cephShell{newSite(t), cephtest.For(t, rados.Open, hosts*perHost), ""}
	s.run(0, "init", "archive", "--ceph-conf", s.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool, "--shard-size=8K")
	s.file("src/large", 400<<20)
	s.run(0, "put", "src", "/")
	stopUsers := s.keepBusy(1_000_000, 2*time.Second)

	stopWatching := s.watchProtection(24 - perHost)
	for host := range hosts + 3 {
		name, osds := fmt.Sprint("--host=host", host), []int{s.OSDs + host - hosts}
		if host < hosts {
			osds = []int{6 * host, 6*host + 1, 6*host + 2, 6*host + 3, 6*host + 4, 6*host + 5}
			s.run(0, "admin", "disk", "outage", name, "--for=1h")
		}
		s.ShutDown(osds...)
		if did := s.repaired(); did.RebuiltShards > 0 {
			t.Errorf("with the OSDs %v down, a repair did %+v", osds, did)
		}
		s.Boot(osds...)
		s.eventually("the outage ended", func() bool { return host >= hosts || s.command("admin", "disk", "outage", name, "--end").Run() == nil })
	}
	t.Log("during the restarts:", stopWatching())

	before := s.status()
	stopWatching = s.watchProtection(before.DiskLosses - 1)
	s.expand("--prepare")
	added := s.Add(perHost)
	did := s.expand()
	t.Logf("with %d bytes stored, the expansion did %+v; meanwhile: %s", before.StoredBytes, did, stopWatching())
	t.Log("rounds of a put and two reads:", stopUsers())
	after := s.status()
	for _, d := range after.Disks[s.OSDs:] {
		t.Logf("%s has %d of %d bytes", d.ID, d.Bytes, after.StoredBytes)
	}
	shards := s.onOSDs()
	if before.DiskLosses != 24 || after.DiskLosses != 24 || after.HostLosses != 4 || slices.ContainsFunc(added, func(osd int) bool { return shards[osd] == 0 }) {
		t.Errorf("the stripes survived %d disk losses, and now %d, or %d hosts; Ceph has the shards at %v", before.DiskLosses, after.DiskLosses, after.HostLosses, shards)
	}
	s.run(0, "verify", "/src", "--against", "src")
}
