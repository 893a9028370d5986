package cleanup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"nlda/internal/base/spill"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/readback"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/host/posix"
)

// cleaner follows a scan. It gathers the files in batches (files.go), and the directories for the end (dirs.go).
type cleaner struct {
	archive Archive
	files   *posix.Agent
	tally   *report.Tally
	spared  *spared

	stack []*visit
	batch []*file
	gauge readback.Gauge
	dirs  *spill.Sorter
}

// visit is a local directory that the scan is in.
type visit struct {
	local *scan.Dir // nil if it cannot be opened
	// path is the directory that it corresponds to in the archive.
	path string
	// from is the directory that holds its source, and below is its path from there.
	from, below string
	names       *scan.Sighting // the last that were seen in it
	// due says that it is to be removed if it ends up empty.
	due bool
}

func (c *cleaner) run(ctx context.Context, settings scan.Settings) error {
	c.files, c.dirs = settings.Files, spill.NewSorter(spill.Budget)
	defer c.dirs.Close()
	// The scan meets the same warnings as the put's, and the same failures, of which only the new ones are passed on.
	settings.WasRemoved = func(context.Context, string) bool { return true }
	settings.WithAside, settings.Tally = true, report.NewTally(report.Watch{OnEvent: func(e report.Event) {
		if e.Kind == report.EventFailed {
			c.fail(e.Path, e.Err)
		}
	}})
	scanning, stop := context.WithCancel(ctx)
	defer stop()
	scanner, scanErr := scan.New(settings), make(chan error, 1)
	go func() { scanErr <- scanner.Run(scanning) }()
	err := c.follow(ctx, scanner)
	if err != nil {
		stop()
	}
	scanner.Out.Close()
	if err = cmp.Or(err, <-scanErr); err == nil {
		err = c.removeBatch(ctx)
	}
	c.dropBatch()
	for _, v := range c.stack {
		v.release()
	}
	if err != nil {
		return err
	}
	return c.removeDirs(ctx)
}

// fail reports a file that stays, unless the put has done so. One that has gone is no failure.
func (c *cleaner) fail(path string, err error) {
	if gone := errors.Is(err, fs.ErrNotExist) && !report.IsStoreError(err); !gone && !c.spared.has(path) {
		c.tally.Fail(path, fmt.Errorf("not removed: %w", err))
	}
}

func (v *visit) release() {
	if v.local != nil {
		v.local.Release()
	}
}

// as returns the name in the archive of one of the last names that were seen.
func (v *visit) as(index int) string {
	if v.names.As != nil {
		return v.names.As[index]
	} else if v.names.Stats[index].Type() == posix.TypeDir {
		return v.names.Names[index]
	}
	own, _ := localfs.NameBeforeAside(v.names.Names[index])
	return own
}

func (c *cleaner) follow(ctx context.Context, scanner *scan.Scanner) error {
	for {
		seen, err := scanner.Out.Receive()
		if err = cmp.Or(err, ctx.Err()); err != nil || seen == nil {
			return err
		}
		switch seen.Kind {
		case scan.SawSources:
			local, err := scan.Open(c.files, scan.Place{Path: seen.From, Named: true}, false)
			c.push(&visit{path: seen.To, from: seen.From}, local, err)
		case scan.SawDir:
			c.enterDir(seen)
		case scan.SawNames:
			err = c.addNames(ctx, seen)
		case scan.SawEnd:
			err = c.leave()
		}
		if err != nil {
			return err
		}
	}
}

func (c *cleaner) push(v *visit, local *scan.Dir, err error) {
	if c.stack = append(c.stack, v); err == nil {
		v.local = local
	} else {
		c.fail(local.Path, err)
	}
}

func (c *cleaner) enterDir(seen *scan.Sighting) {
	parent := c.stack[len(c.stack)-1]
	name := parent.names.Names[seen.Index]
	v := &visit{path: pathname.Join(parent.path, parent.as(seen.Index)), from: parent.from, below: pathname.Join(parent.below, name), due: !seen.OnTheWay}
	if parent.local == nil {
		c.stack = append(c.stack, v)
		return
	}
	local, err := parent.local.Enter(name)
	c.push(v, local, err)
}

func (c *cleaner) addNames(ctx context.Context, seen *scan.Sighting) error {
	v := c.stack[len(c.stack)-1]
	v.names = seen
	for i, st := range seen.Stats {
		if v.local == nil || st.Type() == posix.TypeDir {
			continue
		}
		v.due = true
		if st.Growing || c.spared.has(v.local.PathOf(seen.Names[i])) {
			continue
		}
		v.local.Hold()
		c.batch = append(c.batch, &file{Pair: readback.Pair{Dir: v.local.Dir, Name: seen.Names[i]}, local: v.local, dir: v.path, as: v.as(i)})
		if c.gauge.Add(v.local.Dir, st.Size) {
			if err := c.removeBatch(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *cleaner) leave() error {
	v := c.stack[len(c.stack)-1]
	c.stack = c.stack[:len(c.stack)-1]
	defer v.release()
	if len(c.stack) == 0 || !v.due || v.local == nil {
		return nil
	}
	c.stack[len(c.stack)-1].due = true
	if c.spared.has(v.local.Path) || v.below == "." {
		return nil
	}
	return c.noteDir(v)
}
