package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/growth"
	"nlda/internal/ops/setup"
	"nlda/rados"
)

// growthRounds is how often each command runs in format 2. Most take milliseconds.
const growthRounds = 7

// grown is what the everyday commands cost on one archive.
type grown struct {
	holds growth.Size
	costs []growth.Cost
}

func (g grown) String() string {
	const smallArchive = 10_000 // as in packages health and gc
	kind := "small"
	if g.holds.Stripes > smallArchive {
		kind = "large"
	}
	return fmt.Sprintf("%d directories and %d stripes (a %s archive)", g.holds.Dirs, g.holds.Stripes, kind)
}

// withArchive builds an archive in a directory of its own, calls use, and removes it.
func (w workspace) withArchive(p growth.Plan, use func(*growth.Archive)) {
	p.Dir = w.path("growth")
	check(os.Mkdir(p.Dir, 0o755))
	a, err := growth.Build(context.Background(), p)
	check(err)
	use(a)
	check(os.RemoveAll(p.Dir))
}

// everyday measures an archive with n directories, files and stripes. On Ceph it gets a cluster of its own, since it loses an OSD.
func (w workspace) everyday(onCeph bool, format, n int) (g grown) {
	p, rounds := growth.Plan{Size: growth.Size{Dirs: n, Files: n, Stripes: n}, Format: format}, growthRounds
	if format == 1 {
		rounds = 1
	}
	if onCeph {
		c := cephtest.Start(check, rados.Open, growth.Disks)
		defer c.Stop()
		p.Ceph = &setup.CephOptions{Conf: c.Conf, ShardPool: cephtest.ShardPool, CatalogPool: cephtest.CatalogPool}
		p.StopOSD = func(osd int) { c.TakeDown(syscall.SIGKILL, osd) }
	}
	w.withArchive(p, func(a *growth.Archive) {
		costs, err := a.Everyday(context.Background(), rounds)
		check(err)
		g = grown{a.Holds, costs}
	})
	return g
}

// growthOf compares the everyday commands on archives of n and of ten times n directories, files and stripes. It fails if any
// figure of format 2 grows by more than the limit. withPeer shows format 1 too.
func growthOf(onCeph bool, n int, withPeer bool) func(workspace, string) error {
	return func(w workspace, name string) (err error) {
		defer catch(&err)
		if withPeer {
			printGrowth(name+", format 1", w.everyday(onCeph, 1, n), w.everyday(onCeph, 1, 10*n))
		}
		small, large := w.everyday(onCeph, 2, n), w.everyday(onCeph, 2, 10*n)
		printGrowth(name+", format 2", small, large)
		for i, c := range large.costs {
			if r := c.Over(small.costs[i]); max(r.OfCounts(), r.CPU) > growth.Limit {
				err = errors.Join(err, fmt.Errorf("%w: %s: %s costs %.1f times as much", errMiss, name, c.Command, max(r.OfCounts(), r.CPU)))
			}
		}
		return err
	}
}

func printGrowth(name string, small, large grown) {
	fmt.Printf("%s: from %s to %s\n", name, small, large)
	fmt.Printf("  %-24s %21s %21s %21s %21s\n", "", "round trips", "rows read", "rows written", "processor ms")
	for i, to := range large.costs {
		from := small.costs[i]
		r := to.Over(from)
		fmt.Printf("  %-24s %7d %7d %5.2f %7d %7d %5.2f %7d %7d %5.2f %7.1f %7.1f %5.2f\n", to.Command, from.Trips, to.Trips, r.Trips,
			from.Read, to.Read, r.Read, from.Written, to.Written, r.Written, 1e3*from.CPU.Seconds(), 1e3*to.CPU.Seconds(), r.CPU)
	}
}
