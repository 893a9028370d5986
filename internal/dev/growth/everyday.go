package growth

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"nlda/internal/catalog/daemonstore"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/core/report"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/list"
	"nlda/internal/ops/overview"
	"nlda/internal/ops/put"
	"nlda/internal/ops/setup"
)

// Everyday measures the commands whose cost must not follow the size of the archive, each so many times. On Ceph it gives up an
// OSD, so it can be called only once for a cluster.
func (a *Archive) Everyday(ctx context.Context, rounds int) ([]Cost, error) {
	return a.measureEach(ctx, slices.Concat(a.readers(), a.writers(), a.diskCommands()), rounds)
}

func (a *Archive) readers() []command {
	return []command{
		{name: "status, disk list", run: opened(func(ctx context.Context, h *handle.Handle) error {
			s, err := health.ReadStatus(ctx, h)
			return expect("stripes", int(s.Stripes), a.Holds.Stripes, err)
		})},
		{name: "the metrics", prepare: outdateSweep, run: a.sweep},
		{name: "quota list", run: opened(func(ctx context.Context, h *handle.Handle) error {
			paths, err := limited(ctx, h)
			if err != nil {
				return err
			}
			return list.Sizes(ctx, h, paths, report.Watch{}, func(list.Usage) error { return nil })
		})},
		{name: "du of a quota", run: opened(func(ctx context.Context, h *handle.Handle) error {
			var files int64
			err := list.Sizes(ctx, h, []string{"/project"}, report.Watch{}, func(u list.Usage) error { files += u.Files; return nil })
			return expect("files", int(files), a.Holds.Files, err)
		})},
		{name: "ls --trash", run: opened(func(ctx context.Context, h *handle.Handle) error {
			items := 0
			err := list.Trash(ctx, h, []string{"/"}, list.Options{}, func(list.Trashed) error { items++; return nil })
			return expect("items", items, 1, err)
		})},
		{name: "ls --expiring", run: opened(func(ctx context.Context, h *handle.Handle) error {
			_, err := limited(ctx, h)
			return err
		})},
		{name: "repair, nothing due", run: opened(func(ctx context.Context, h *handle.Handle) error {
			s, err := health.Repair(ctx, h, health.RepairOptions{})
			return expect("repairs", s.Repaired, 0, err)
		})},
	}
}

// limited returns the directories that have a quota or a lifetime.
func limited(ctx context.Context, h *handle.Handle) (paths []string, err error) {
	err = list.Terms(ctx, h, []string{"/"}, report.Watch{}, func(i list.Info) error { paths = append(paths, i.Path); return nil })
	return paths, expect("directories with limits", len(paths), 2, err)
}

// outdateSweep stores a sweep that is of other disks, so that a daemon begins another at once.
func outdateSweep(ctx context.Context, h *handle.Handle) error {
	return h.Catalog().Daemons().SaveSweep(ctx, &daemonstore.Sweep{})
}

// sweep runs a daemon's monitor until it shows a sweep of its own.
func (a *Archive) sweep(ctx context.Context, b handle.Backends) error {
	stores, err := b.Open(ctx)
	if err != nil {
		return err
	}
	m := mover.New(stores, mover.Options{})
	defer m.Close()
	ctx, stop := context.WithTimeout(ctx, 5*time.Minute)
	defer stop()
	err = errors.New("no sweep has ended")
	overview.Run(ctx, m, time.Hour, func(o overview.Overview, readErr error) {
		if readErr != nil {
			err = readErr
			stop()
		} else if o.Sweep != nil && !o.Sweep.Outdated {
			err = expect("stripes", int(o.Sweep.Stripes), a.Holds.Stripes, nil)
			stop()
		}
	})
	return err
}

func (a *Archive) writers() []command {
	var path string // of the last file that was put
	files := 0
	putInto := func(dir string) action {
		return func(ctx context.Context, h *handle.Handle) error {
			files++
			name := fmt.Sprint("new", files)
			if err := os.WriteFile(a.local(name), []byte(name), 0o644); err != nil {
				return err
			}
			path = dir + name
			s, err := put.Run(ctx, h, []string{a.local(name)}, dir, put.Options{})
			return expect("files stored", s.Files, 1, err)
		}
	}
	putNew := putInto("/" + dirName(2) + "/")
	remove := func(ctx context.Context, h *handle.Handle) error {
		_, err := edit.Remove(ctx, h, []string{path}, edit.RemoveOptions{})
		return err
	}
	collect := func(ctx context.Context, h *handle.Handle) error {
		_, err := gc.Collect(ctx, h, gc.Options{})
		return err
	}
	emptyTrash := func(ctx context.Context, h *handle.Handle) error {
		_, err := gc.Collect(ctx, h, gc.Options{EmptyTrash: true})
		return err
	}
	return []command{
		{name: "gc, nothing to do", prepare: collect, run: opened(collect)},
		{name: "put under a quota", run: opened(putNew)},
		{name: "mv into a quota", prepare: putInto("/"), run: opened(func(ctx context.Context, h *handle.Handle) error {
			_, err := edit.Move(ctx, h, []string{path}, "/"+dirName(3), edit.MoveOptions{})
			return err
		})},
		{name: "rm", prepare: putNew, run: opened(remove)},
		{name: "gc after one rm", prepare: inTurn(putNew, emptyTrash, remove), run: opened(collect)},
		{name: "gc that frees that file", prepare: inTurn(putNew, emptyTrash, remove), run: opened(func(ctx context.Context, h *handle.Handle) error {
			s, err := gc.Collect(ctx, h, gc.Options{EmptyTrash: true})
			return expect("files destroyed", s.Destroyed, 1, err)
		})},
	}
}

func inTurn(actions ...action) action {
	return func(ctx context.Context, h *handle.Handle) error {
		for _, do := range actions {
			if err := do(ctx, h); err != nil {
				return err
			}
		}
		return nil
	}
}

// lastDisk is the disk that is drained and lost.
var lastDisk = []string{fmt.Sprint(Disks - 1)}

func returnDisk(ctx context.Context, h *handle.Handle) error {
	return health.ReturnDisks(ctx, h, lastDisk)
}

func loseDisk(ctx context.Context, h *handle.Handle) error {
	loss, err := health.LoseDisks(ctx, h, lastDisk, health.LoseOptions{})
	if err == nil && loss.Shards == 0 {
		return errors.New("the disk had no shards")
	}
	return err
}

func (a *Archive) diskCommands() []command {
	if a.plan.Ceph != nil { // which adds its disks itself, and can only take back a drain
		drain := func(ctx context.Context, h *handle.Handle) error {
			_, err := health.DrainDisks(ctx, h, lastDisk, health.DrainOptions{NoWait: true})
			return err
		}
		stop := func(context.Context, *handle.Handle) error { a.plan.StopOSD(Disks - 1); return nil }
		return []command{
			{name: "disk return", prepare: drain, run: opened(returnDisk)},
			{name: "disk lost", prepare: stop, run: opened(loseDisk), once: true},
		}
	}
	return []command{
		{name: "disk lost", prepare: returnDisk, run: opened(loseDisk)},
		{name: "disk return", prepare: inTurn(returnDisk, loseDisk), run: opened(returnDisk)},
		{name: "disk add", run: opened(func(ctx context.Context, h *handle.Handle) error {
			_, err := setup.AddDisks(ctx, h, setup.AddOptions{})
			return err
		})},
	}
}
