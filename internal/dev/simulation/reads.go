package simulation

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strconv"

	"nlda/internal/base/fault"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/list"
	"nlda/internal/ops/verify"
)

func (c *command) beginRead(top string) {
	c.begin(func(m *model.Model) *model.Call { return m.Read(top) })
}

func isNotFound(err error) bool { return fault.KindOf(err) == fault.KindOf(fs.ErrNotExist) }

// judgeRead checks the error of a read: that data is lost, or that there is nothing at the path. If the read has succeeded, it checks
// that there is nothing at the paths that found lacks.
func (c *command) judgeRead(found map[string]model.Holding, err error) error {
	c.judge(func() error {
		if errors.Is(err, fault.Lost) {
			return c.call.SawLoss(c.Path, err)
		}
		for _, p := range model.FilesAt(c.Path) {
			h, is := found[p]
			if !is && (err == nil && found != nil || isNotFound(err)) {
				h, is = model.Nothing, true
			}
			if !is {
				continue
			} else if err := c.call.Saw(p, h); err != nil {
				return err
			}
		}
		return nil
	})
	return err
}

func (c *command) get() (err error) {
	dest := filepath.Join(c.Dir, "to", strconv.Itoa(c.ID))
	c.beginRead(c.Path)
	if c.isJob() {
		err = c.runJob(jobs.Transfer{Sources: []string{c.Path}, Dest: dest, Get: &get.Options{}})
	} else {
		err = c.run(func(ctx context.Context, a *handle.Handle) error {
			return dropResult(get.Run(ctx, a, []string{c.Path}, dest, get.Options{Watch: c.watch()}))
		})
	}
	// A file that is there under its name must be right, also if the get has failed.
	found := map[string]model.Holding{}
	for _, p := range model.FilesAt(c.Path) {
		h, readErr := readLocal(filepath.Join(dest, p[len(path.Dir(c.Path)):]))
		c.fail(readErr)
		if h != model.Nothing {
			found[p] = h
			c.judge(func() error { return c.call.SawContents(c.User, p, h.File) })
		}
	}
	return c.judgeRead(found, err)
}

// watchSize is watch, and also notes the size of the file that is done.
func (c *command) watchSize(size *int64) report.Watch {
	trace := c.watch().OnEvent
	return report.Watch{OnEvent: func(e report.Event) {
		trace(e)
		if e.Kind == report.EventDone {
			*size = e.Size
		}
	}}
}

func (c *command) cat() error {
	var out bytes.Buffer
	var size int64
	c.beginRead(c.Path)
	err := c.run(func(ctx context.Context, a *handle.Handle) error {
		opts := contents.CatOptions{Watch: c.watchSize(&size), Offset: int64(c.N)}
		return dropResult(contents.Cat(ctx, a, &out, []string{c.Path}, opts))
	})
	if err == nil {
		c.judge(func() error {
			if err := c.call.SawContents(c.User, c.Path, model.File(size)); err != nil {
				return err
			} else if !bytes.Equal(out.Bytes(), contentsOf(model.File(size))[min(int64(c.N), size):]) {
				return fmt.Errorf("corrupt: %s has given %d bytes that were never put", c.Path, out.Len())
			}
			return nil
		})
	}
	return c.judgeRead(nil, err)
}

func (c *command) sum() error {
	var sums []contents.Sum
	c.beginRead(c.Path)
	err := c.run(func(ctx context.Context, a *handle.Handle) error {
		return dropResult(contents.Sums(ctx, a, []string{c.Path}, contents.SumOptions{Watch: c.watch()}, func(s contents.Sum) error {
			sums = append(sums, s)
			return nil
		}))
	})
	for _, s := range sums {
		c.judge(func() error {
			for _, step := range c.plan.Steps {
				for _, f := range append(slices.Clip(step.Files), step.Writer.Local) {
					if !f.File.IsLink() && c.call.MayHave(s.Path, f.File) && sha256.Sum256(contentsOf(f.File)) == s.SHA256 {
						return c.call.SawContents(c.User, s.Path, f.File)
					}
				}
			}
			return fmt.Errorf("corrupt: %s has the sum of no file that it may hold", s.Path)
		})
	}
	return c.judgeRead(nil, err)
}

func (c *command) verify() error {
	file := c.Files[0]
	p, local := path.Join(c.Path, file.Name), filepath.Join(c.sourceDir(), file.Name)
	c.beginRead(p)
	err := c.run(func(ctx context.Context, a *handle.Handle) error {
		return dropResult(verify.Run(ctx, a, []string{p}, verify.Options{Watch: c.watch(), Against: local}))
	})
	c.judge(func() error {
		if err == nil {
			return c.call.SawContents(c.User, p, file.File)
		} else if errors.Is(err, fault.Lost) {
			return c.call.SawLoss(p, err)
		}
		return nil
	})
	return err
}

func (c *command) list() error {
	found := map[string]model.Holding{}
	c.beginRead(c.Path)
	return c.judgeRead(found, c.run(func(ctx context.Context, a *handle.Handle) error {
		return list.Files(ctx, a, []string{c.Path}, list.Options{Watch: c.watch(), Recursive: true}, func(i list.Info) error {
			if i.Type != list.TypeDir {
				found[i.Path] = holdingOf(i.Perm, i.Size, i.Target)
			}
			return nil
		})
	}))
}
