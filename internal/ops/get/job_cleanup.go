package get

import (
	"context"

	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// RemoveTemporaries removes what a job's steps have left under temporary names, without the archive's own tree, which may have changed: the
// staged files, and all that a mover that was given up on could still rename.
func RemoveTemporaries(ctx context.Context, a Archive, job Job, dest string) error {
	if err := a.CheckMayWrite(); err != nil {
		return err
	}
	st, err := a.Files().Lstat(dest + "/.")
	isDir := err == nil && st.Type() == posix.TypeDir
	if !isDir { // it names the one file
		dest, _ = pathname.SplitLocal(dest)
	}
	root, err := localfs.OpenRoot(a.Files(), dest, "")
	if err != nil {
		return a.Files().Err() // or else there is nothing to clear
	}
	defer root.Close()
	last := "/"
	j := &journal{stalePrefixes: []string{jobPrefix(job.JobID())}}
	sweep := func(f jobstore.UnitFile) {
		if parent := pathname.Parent(f.Local); parent != last {
			if dir, err := root.Cursor.Dir(parent); err == nil {
				j.removeTemporaries(dir, parent)
			}
			last = parent
		}
	}
	err = job.EachUnit(ctx, func(index int64, u *jobstore.Unit) error {
		if u.Range != nil {
			sweep(u.Range.File)
		}
		for i := 0; i < len(u.Files) && job.UnitTakenOver(index); i++ {
			sweep(u.Files[i])
		}
		return ctx.Err()
	})
	if err == nil && job.AllTakenOver() { // which may have been at work anywhere
		if j.removeTemporaries(root.Dir, ""); isDir {
			removeTemporariesBelow(ctx, j, root.Dir)
		}
		err = ctx.Err()
	}
	return err
}

func removeTemporariesBelow(ctx context.Context, j *journal, top posix.Dir) {
	listing, err := top.Sub(".")
	if err != nil {
		return
	}
	defer listing.Release()
	for ctx.Err() == nil {
		names, _ := listing.Names(localfs.FilesAtOnce)
		if len(names) == 0 {
			return
		}
		for _, name := range names {
			if dir, err := listing.Sub(name); err == nil {
				j.removeTemporaries(dir, "")
				removeTemporariesBelow(ctx, j, dir)
				dir.Release()
			}
		}
	}
}
