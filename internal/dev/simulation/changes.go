package simulation

import (
	"bytes"
	"context"
	"fmt"
	"path"
	"path/filepath"

	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/host/posix"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/put"
)

const admin = model.Admin

// uidOf returns an id that the user who runs the simulation is unlikely to have.
func uidOf(user int) uint32 { return 70_000 + uint32(user) }

func callerOf(user int) access.Caller { return access.Caller{UID: uidOf(user), GID: uidOf(user)} }

// handleFor returns a user's handle. Owners and modes apply in the archive, but all local files are the simulation's own.
func handleFor(stores *handle.Stores, user int) *handle.Handle {
	who := access.Restricted(callerOf(user))
	if user == admin {
		who = access.Unrestricted(access.Caller{Admin: true, Umask: 0o022})
	}
	return stores.For(handle.Share{User: who, Files: posix.Self, Pool: stores.ForSelf().Pool()})
}

func dropResult[T report.Summary | jobs.Job](_ T, err error) error { return err }

func (c *command) put() error {
	files := map[string]model.Holding{}
	for _, f := range c.Files {
		files[path.Join(c.Path, f.Name)] = model.Holding{File: f.File, Private: f.Private}
	}
	sources, dest := c.putArguments(files)
	if c.Remove {
		return c.putAndRemove(sources, dest, files)
	}
	quota := c.quotaAbove(c.Path)
	c.begin(func(m *model.Model) *model.Call { return m.Put(c.User, files, c.Via != "" && c.Op == plan.Put) })
	err := c.runPut(sources, dest)
	if err == nil {
		c.judge(func() error {
			for p, h := range files {
				if limit := quota(); limit > 0 && !h.File.IsLink() && int(h.File) > limit && c.call.Adds(p) {
					return fmt.Errorf("quota: %v was stored at %s, under a quota of %d bytes", h, p, limit)
				}
			}
			return nil
		})
	}
	return c.noLoss(c.acknowledge(err))
}

func (c *command) runPut(sources []string, dest string) error {
	opts := put.Options{RemoveSourceFiles: c.Remove}
	if c.isJob() {
		return c.runJob(jobs.Transfer{Sources: sources, Dest: dest, Put: &opts})
	}
	opts.Watch = c.watch()
	return c.run(func(ctx context.Context, a *handle.Handle) error {
		if c.Op == plan.Pipe {
			return dropResult(put.Stream(ctx, a, bytes.NewReader(contentsOf(c.Files[0].File)), dest, opts))
		}
		return dropResult(put.Run(ctx, a, sources, dest, opts))
	})
}

// putArguments returns what to name in a put. It adds to files any others that the put's local tree has.
func (c *command) putArguments(files map[string]model.Holding) (sources []string, dest string) {
	if c.Op == plan.Pipe {
		return nil, path.Join(c.Path, c.Files[0].Name)
	}
	dir := c.sourceDir()
	if !c.Flag {
		for _, f := range c.Files {
			sources = append(sources, filepath.Join(dir, f.Name))
		}
		return sources, c.Path
	}
	for _, name := range model.Names {
		if h, err := readLocal(filepath.Join(dir, name)); err == nil && h != model.Nothing {
			files[path.Join(c.Path, name)] = h
		}
	}
	return []string{dir}, path.Dir(c.Path)
}

// runMove runs a move or an undelete. One that finds itself done already has changed nothing.
func (c *command) runMove(do func(context.Context, *handle.Handle) (report.Summary, error)) error {
	var summary report.Summary
	err := c.finishingMoves(func() error {
		return c.run(func(ctx context.Context, a *handle.Handle) (err error) {
			summary, err = do(ctx, a)
			return err
		})
	})
	if err == nil && summary.Skipped == 0 {
		c.locked(c.call.Succeeded)
	}
	return c.noLoss(err)
}

func (c *command) move() error {
	c.begin(func(m *model.Model) *model.Call { return m.Move(c.Path, c.To) })
	return c.runMove(func(ctx context.Context, a *handle.Handle) (report.Summary, error) {
		return edit.Move(ctx, a, []string{c.Path}, c.To, edit.MoveOptions{Watch: c.watch(), AsName: true})
	})
}

func (c *command) undelete() error {
	c.begin(func(m *model.Model) *model.Call { return m.Undelete(c.Path) })
	return c.runMove(func(ctx context.Context, a *handle.Handle) (report.Summary, error) {
		return edit.Undelete(ctx, a, []string{c.Path}, edit.UndeleteOptions{Watch: c.watch(), Overwrite: true})
	})
}

func (c *command) remove() error {
	c.begin(func(m *model.Model) *model.Call { return m.Remove(c.Path) })
	return c.noLoss(c.acknowledge(c.run(func(ctx context.Context, a *handle.Handle) error {
		return dropResult(edit.Remove(ctx, a, []string{c.Path}, edit.RemoveOptions{Watch: c.watch(), Recursive: true}))
	})))
}

func (c *command) chmod() error {
	mode := "644"
	if c.Flag {
		mode = "600"
	}
	c.begin(func(m *model.Model) *model.Call { return m.Chmod(c.Path, c.Flag) })
	return c.noLoss(c.acknowledge(c.run(func(ctx context.Context, a *handle.Handle) error {
		return dropResult(edit.Chmod(ctx, a, mode, []string{c.Path}, edit.ChangeOptions{Watch: c.watch()}))
	})))
}

func (c *command) mkdir() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error { return put.Mkdir(ctx, a, c.Path) }))
}
