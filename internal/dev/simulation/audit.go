package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/extent"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/host/posix"
)

func (c *command) audit() error {
	_, err := c.readEverything()
	if err == nil {
		err = c.auditCounts()
	}
	return c.noLoss(err)
}

// readEverything reads each file in the tree and the trash, holds them against the model, and returns them.
func (c *command) readEverything() (items []model.Item, err error) {
	var before int
	var calm bool // a process that began earlier may lack a disk in its config
	c.locked(func() { before, calm = c.catalog.mishaps, c.calm })
	err = c.fromConsole(func(ctx context.Context, a *handle.Handle) error {
		err := c.finishingMoves(func() error {
			_, err := a.Catalog().FinishMove(ctx)
			return err
		})
		if err != nil {
			return err
		}
		time.Sleep(time.Microsecond) // for those moves to end in the model
		c.beginRead("/")
		return tree.WalkPlaces(ctx, a.Catalog().Contents, tree.RootPlace(), func(p tree.Place) error {
			if p.Entry.Purging {
				return fs.SkipDir
			} else if !p.Entry.IsDir() && p.Entry.Progress == nil {
				items = append(items, c.readItem(ctx, a, p, calm))
			}
			return nil
		})
	})
	if err == nil {
		c.judge(func() error {
			if c.catalog.mishaps != before { // it may have opened a catalog that is no longer the archive's
				return nil
			}
			return c.call.Audit(items)
		})
	}
	return items, err
}

// readItem reads a file without healing it. Until the faults are over, it is no error if disks are down.
func (c *command) readItem(ctx context.Context, a *handle.Handle, p tree.Place, calm bool) model.Item {
	e := p.Entry
	it := model.Item{Path: p.Path, Holding: holdingOf(e.Mode, e.Size, e.Target), Trashed: p.TrashedAt != 0}
	if e.Type() != posix.TypeFile {
		return it
	}
	var data bytes.Buffer
	err := a.Reader().Stream(ctx, report.NewTally(report.Watch{}), p.Node(), extent.NewStreamer(&data, 0), e.Size, false)
	if err == nil && !bytes.Equal(data.Bytes(), contentsOf(it.File)) {
		c.fail(fmt.Errorf("corrupt: %s has bytes that were never put", p.Path))
	}
	if calm || !errors.Is(err, fault.Unavailable) {
		it.Err = err
	}
	return it
}
