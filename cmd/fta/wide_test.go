//go:build wide

package main

import (
	"math/rand/v2"
	"syscall"
	"testing"

	"nlda/internal/dev/cephtest"
	"nlda/rados"
)

func TestWideMountWith24OSDsGone(t *testing.T) {
	s, cluster := newSite(t), cephtest.For(t, rados.Open, 150)
	s.run(0, "init", "archive", "--ceph-conf", cluster.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool)
	s.compareTreesThroughAMount(func() { cluster.TakeDown(syscall.SIGKILL, rand.New(rand.NewPCG(1, 1)).Perm(cluster.OSDs)[:24]...) })
}
