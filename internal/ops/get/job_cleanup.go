package get

import (
	"context"

	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// RemoveTemporaries removes the temporary files that a job's steps have left: the staged files, and any file that a daemon whose
// step was taken over could still rename. It does not use the archive's tree, which may have changed since the job was planned.
func RemoveTemporaries(ctx context.Context, a Archive, job Job, dest string) error {
	if err := a.CheckMayWrite(); err != nil {
		return err
	}
	st, err := a.Files().Lstat(dest + "/.")
	isDir := err == nil && st.Type() == posix.TypeDir
	if !isDir { // dest names a single file
		dest, _ = pathname.SplitLocal(dest)
	}
	root, err := localfs.OpenRoot(a.Files(), dest, "")
	if err != nil {
		// If the directory cannot be opened there is nothing to remove, unless the access to local files itself has failed.
		return a.Files().Err()
	}
	defer root.Close()
	last := "/"
	j := &journal{stalePrefixes: []string{jobPrefix(job.JobID())}}
	cleanDirOf := func(f jobstore.UnitFile) {
		if parent := pathname.Parent(f.Local); parent != last {
			if dir, err := root.Cursor.Dir(parent); err == nil {
				j.removeTemporaries(dir, parent)
			}
			last = parent
		}
	}
	err = job.EachUnit(ctx, func(index int64, u *jobstore.Unit) error {
		if u.Range != nil {
			cleanDirOf(u.Range.File)
		}
		for i := 0; i < len(u.Files) && job.UnitTakenOver(index); i++ {
			cleanDirOf(u.Files[i])
		}
		return ctx.Err()
	})
	if err == nil && job.AllTakenOver() {
		// A daemon whose step was taken over may have been writing anywhere below dest.
		j.removeTemporaries(root.Dir, "")
		if isDir {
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
		names, _ := listing.Names(localfs.NamesAtOnce)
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
