// Package growth builds archives of a given size, and counts what commands cost on them. Its test keeps the counts of everyday
// commands from growing with the archive, and `make bench-growth` does the same at larger sizes, with processor time.
package growth

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"nlda/internal/core/handle"
	"nlda/internal/core/quota"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/put"
	"nlda/internal/ops/setup"
	"nlda/stripe"
)

// Disks is the number of an archive's disks. A Ceph cluster needs as many OSDs.
const Disks = 4

// geometry is as small as it can be and still survive the loss of a disk, so that many real stripes are quick to make.
var geometry = stripe.Geometry{DataShards: 2, ParityShards: 1, ShardSize: stripe.MinShardSize}

// Size is how much an archive holds.
type Size struct{ Dirs, Files, Stripes int }

// Plan describes an archive.
type Plan struct {
	// Size is the least that it holds. The files are spread evenly over the directories, and the data over the files.
	Size
	// Dir is an empty directory to work in.
	Dir    string
	Format int
	// Ceph, unless it is nil, is where the archive is stored. StopOSD must then stop an OSD, and have it marked down.
	Ceph    *setup.CephOptions
	StopOSD func(osd int)
}

// Archive is an archive with nearly everything below /project, which has a quota. Besides, it has one directory with a lifetime and
// one file in the trash.
type Archive struct {
	// Holds is its size when it had been built.
	Holds Size
	plan  Plan
}

// Build makes an archive by a put, and runs a gc on it, which takes its first snapshot.
func Build(ctx context.Context, p Plan) (*Archive, error) {
	a := &Archive{plan: p}
	opts := setup.InitOptions{Dir: a.local("archive"), Geometry: geometry, Format: p.Format, Ceph: p.Ceph}
	if p.Ceph == nil {
		opts.Disks = Disks
	}
	if _, err := setup.Init(ctx, opts); err != nil {
		return nil, err
	} else if err := a.writeSources(); err != nil {
		return nil, err
	}
	if _, err := a.measure(ctx, opened(a.fill)); err != nil {
		return nil, err
	}
	return a, os.RemoveAll(a.local("project"))
}

func (a *Archive) local(name string) string { return filepath.Join(a.plan.Dir, name) }

// dirName returns the path of one of the directories, without the leading slash. They come in groups of a hundred, so /project is
// wider in a larger archive.
func dirName(n int) string { return fmt.Sprintf("project/g%d/d%d", n/100, n%100) }

func (a *Archive) writeSources() error {
	p := a.plan
	for n := range p.Dirs {
		if err := os.MkdirAll(a.local(dirName(n)), 0o755); err != nil {
			return err
		}
	}
	data := make([]byte, p.Stripes*geometry.Full().Capacity()/p.Files)
	for i := range data {
		data[i] = byte(i) | 1
	}
	for n := range p.Files {
		if err := os.WriteFile(a.local(fmt.Sprint(dirName(n%p.Dirs), "/f", n)), data, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (a *Archive) fill(ctx context.Context, h *handle.Handle) error {
	if _, err := put.Run(ctx, h, []string{a.local("project")}, "/", put.Options{}); err != nil {
		return err
	}
	for path, terms := range map[string]quota.Terms{"/project": {Bytes: 1 << 50}, "/" + dirName(1): {Ends: time.Now().AddDate(1, 0, 0)}} {
		if _, err := edit.SetTerms(ctx, h, path, func(t *quota.Terms) { *t = terms }); err != nil {
			return err
		}
	}
	if _, err := edit.Remove(ctx, h, []string{"/" + dirName(0) + "/f0"}, edit.RemoveOptions{}); err != nil {
		return err
	}
	if _, err := gc.Collect(ctx, h, gc.Options{}); err != nil {
		return err
	}
	s, err := health.ReadStatus(ctx, h)
	a.Holds = Size{Dirs: int(s.Dirs), Files: int(s.Files), Stripes: int(s.Stripes)}
	return err
}

// process is what one process does with an archive's backends. It must close them.
type process func(context.Context, handle.Backends) error

// action is something that is done to an open archive.
type action func(context.Context, *handle.Handle) error

// opened returns the process that opens the archive for an action.
func opened(do action) process {
	return func(ctx context.Context, b handle.Backends) error {
		stores, err := b.Open(ctx)
		if err != nil {
			return err
		}
		err = do(ctx, stores.ForSelf())
		return errors.Join(err, stores.Close())
	}
}

// measure runs a process on backends of its own, so that nothing is cached from an earlier one. Opening them is part of the cost.
func (a *Archive) measure(ctx context.Context, run process) (Cost, error) {
	runtime.GC()
	began := treetest.ProcessorTime()
	b, err := handle.OpenBackends(ctx, a.local("archive"), true)
	if err != nil {
		return Cost{}, err
	}
	m := &meter{Table: b.Table}
	b.Table = m
	err = run(ctx, b)
	return Cost{
		Trips: m.trips.Load(), StripeScans: m.stripeScans.Load(), Read: m.read.Load(), Written: m.written.Load(), CPU: treetest.ProcessorTime() - began,
	}, err
}

// command is something to measure.
type command struct {
	name string
	// prepare, unless it is nil, comes before each run, and is not measured.
	prepare action
	run     process
	// once says that it cannot be repeated.
	once bool
}

// measureEach runs each command some times. For each, it returns the least of every figure, which leaves out both what other work on
// the machine has added, and the chores that only some runs have.
func (a *Archive) measureEach(ctx context.Context, commands []command, rounds int) ([]Cost, error) {
	costs := make([]Cost, len(commands))
	for i, c := range commands {
		for round := 0; round == 0 || round < rounds && !c.once; round++ {
			if c.prepare != nil {
				if _, err := a.measure(ctx, opened(c.prepare)); err != nil {
					return nil, fmt.Errorf("before %s: %w", c.name, err)
				}
			}
			now, err := a.measure(ctx, c.run)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			} else if round == 0 {
				costs[i] = now
			}
			least := costs[i]
			costs[i] = Cost{
				Command: c.name, Trips: min(least.Trips, now.Trips), StripeScans: min(least.StripeScans, now.StripeScans),
				Read: min(least.Read, now.Read), Written: min(least.Written, now.Written), CPU: min(least.CPU, now.CPU),
			}
		}
	}
	return costs, nil
}

// expect returns err, or else an error if a command has not found or done as much as it should.
func expect[N int | int64](what string, got, want N, err error) error {
	if err == nil && got != want {
		return fmt.Errorf("it has %d %s, and not %d", got, what, want)
	}
	return err
}
