package fta

import (
	"context"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// clearGet removes what a job's steps have left under temporary names, without the archive's own tree, which may have changed: the
// staged files, and all that a mover that was given up on could still rename.
func (a *Archive) clearGet(ctx context.Context, dest string) error {
	if err := a.fenced(); err != nil {
		return err
	}
	st, err := a.agent.Lstat(dest + "/.")
	isDir := err == nil && st.Type() == posix.TypeDir
	if !isDir { // it names the one file
		dest, _ = pathname.SplitLocal(dest)
	}
	root, err := a.openLocalRoot(dest, "")
	if err != nil {
		return a.agent.Err() // or else there is nothing to clear
	}
	defer root.close()
	seized, last := a.step.job.Seized, "/"
	j := &journal{sweeps: []string{jobPrefix(a.step.id)}}
	sweep := func(f catalog.UnitFile) {
		if parent := pathname.Parent(f.Local); parent != last {
			if dir, err := root.cursor.Dir(parent); err == nil {
				j.sweep(dir, parent)
			}
			last = parent
		}
	}
	err = a.step.eachUnit(ctx, func(index int64, u *catalog.Unit) error {
		if u.Range != nil {
			sweep(u.Range.File)
		}
		for i := 0; i < len(u.Files) && slices.Contains(seized, index); i++ {
			sweep(u.Files[i])
		}
		return ctx.Err()
	})
	if err == nil && slices.Contains(seized, seizedAll) { // which may have been at work anywhere
		if j.sweep(root.Dir, ""); isDir {
			sweepBelow(ctx, j, root.Dir)
		}
		err = ctx.Err()
	}
	return err
}

func sweepBelow(ctx context.Context, j *journal, top posix.Dir) {
	listing, err := top.Sub(".")
	if err != nil {
		return
	}
	defer listing.Release()
	for ctx.Err() == nil {
		names, _ := listing.Names(filesAtOnce)
		if len(names) == 0 {
			return
		}
		for _, name := range names {
			if dir, err := listing.Sub(name); err == nil {
				j.sweep(dir, "")
				sweepBelow(ctx, j, dir)
				dir.Release()
			}
		}
	}
}
