package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"nlda/internal/dev/cephtest"
	"nlda/rados"
)

const (
	cephBytes  = 1 << 30
	objectSize = 4 << 20 // the default of rados bench
)

func onCluster(osds int, body func(*cephtest.Cluster)) (err error) {
	defer catch(&err)
	c := cephtest.Start(check, rados.Open, osds)
	defer c.Stop()
	body(c)
	return nil
}

func (w workspace) initOn(c *cephtest.Cluster, more ...string) {
	w.must(false, slices.Concat(fta("init", "store", "--ceph-conf", c.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool), more)...)
}

// recall gets a copy of src, checks it, and returns how long the get took.
func (w workspace) recall() float64 {
	c := w.must(true, fta("get", "/src", "out")...)
	w.must(false, "diff", "-r", "src", "out/src")
	w.must(false, "rm", "-r", "out")
	return c.seconds
}

var bandwidth = regexp.MustCompile(`Bandwidth \(MB/sec\): +([0-9.]+)`)

// ceph compares RS(20,4) with Ceph's own erasure-coded pool, and with plain objects in the shard pool. Each round starts a
// new cluster, because an in-memory OSD miscounts its bytes after a deletion.
func (w workspace) ceph(name string) error {
	const osds = 26
	rates := map[string]*[2][]float64{"fta": {}, "cat": {}, "coded": {}, cephtest.ShardPool: {}} // MiB/s, in and out
	note := func(tool string, way int, rate float64) { rates[tool][way] = append(rates[tool][way], rate) }
	for range *rounds {
		err := onCluster(osds, func(c *cephtest.Cluster) {
			c.Ceph("osd erasure-code-profile set rs k=20 m=4 plugin=isa crush-root=default crush-failure-domain=osd", "osd pool create coded 32 32 erasure rs")
			c.Run("rados", "--pool", "coded", "ls")
			w.initOn(c, "--data-shards=20", "--parity-shards=4")
			note("fta", 0, cephBytes>>20/w.must(true, fta("put", "src", "/")...).seconds)
			note("fta", 1, cephBytes>>20/w.recall())
			note("cat", 1, cephBytes>>20/w.must(true, "sh", "-c", `exec "$0" cat /src/large >/dev/null`, *binary).seconds)
			w.must(false, "rm", "-r", "store")
			for _, pool := range []string{"coded", cephtest.ShardPool} {
				note(pool, 0, w.radosBench(c, pool, "write", "--no-cleanup", "--max-objects", strconv.Itoa(cephBytes/objectSize)))
				note(pool, 1, w.radosBench(c, pool, "seq", "--no-verify"))
			}
		})
		if err != nil {
			return err
		}
	}
	fmt.Printf("%s, RS(20,4) on %d OSDs:\n", name, osds)
	for way, word := range []string{"put", "get"} {
		ours, shardBytes := median(rates["fta"][way]), []float64{1.2, 1}[way]
		fmt.Printf("  %s: %.2f times Ceph's coded pool; in shard bytes, %.0f%% of rados bench on the shard pool\n",
			word, ours/median(rates["coded"][way]), 100*ours*shardBytes/median(rates[cephtest.ShardPool][way]))
		recordRatio(word+" on Ceph, beside its own coded pool", ours/median(rates["coded"][way]))
		for _, tool := range []string{"fta", "coded", cephtest.ShardPool} {
			fmt.Printf("    %-10s %5.0f MiB/s, of %.0f\n", tool, median(rates[tool][way]), rates[tool][way])
		}
	}
	fmt.Printf("  cat, which like rados bench writes no file: %.2f times Ceph's coded pool, of %.0f MiB/s\n",
		median(rates["cat"][1])/median(rates["coded"][1]), rates["cat"][1])
	return nil
}

func (w workspace) radosBench(c *cephtest.Cluster, pool string, mode ...string) float64 {
	out := w.must(true, slices.Concat([]string{"rados", "--conf", c.Conf, "--pool", pool, "--namespace", "peer", "bench", "600"}, mode)...).output
	found := bandwidth.FindSubmatch(out)
	if found == nil {
		check(fmt.Errorf("rados bench gave no bandwidth:\n%s", out))
	}
	rate, err := strconv.ParseFloat(string(found[1]), 64)
	check(err)
	return rate
}

// wide runs the default geometry on 150 OSDs, and then without 24 of them.
func (w workspace) wide(name string) error {
	return onCluster(150, func(c *cephtest.Cluster) {
		w.initOn(c)
		put := w.must(true, fta("put", "src", "/")...)
		stripes := map[string][]int{}
		for _, place := range c.Places("") {
			stripe, _, _ := strings.Cut(place.Name, ".")
			stripes[stripe] = append(stripes[stripe], place.OSD)
		}
		fmt.Printf("%s, RS(120,24) on %d OSDs: put in %.1f s\n", name, c.OSDs, put.seconds)
		for stripe, osds := range stripes {
			distinct := len(slices.Compact(slices.Sorted(slices.Values(osds))))
			fmt.Printf("  Ceph has the %d shards of stripe %s on %d OSDs\n", len(osds), stripe, distinct)
			if distinct != 144 {
				check(errors.New("a stripe is not on 144 OSDs"))
			}
		}
		gets := func() (seconds []float64) {
			for range *rounds {
				seconds = append(seconds, w.recall())
			}
			return seconds
		}
		healthy := gets()
		c.TakeDown(syscall.SIGKILL, rand.New(rand.NewPCG(1, 1)).Perm(c.OSDs)[:24]...)
		degraded := gets()
		fmt.Printf("  get: %.2f s, of %.2f\n  with 24 OSDs killed it comes back the same in %.2f times that: %.2f s, of %.2f\n",
			median(healthy), healthy, median(degraded)/median(healthy), median(degraded), degraded)
	})
}
