package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/base/parallel"
	"nlda/internal/core/access"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// planner takes the baselines of a comparison. It looks at many local files at once, and notes what it finds in the walk's order.
type planner struct {
	*comparison
	files *tree.Plan
	queue *parallel.Queue
	err   error
	// waiting holds files of one directory, which are looked at together.
	waiting []tree.Planned
	// missing is the last directory that has no local counterpart, or one on another file system, with a slash at its end. All below it is passed over.
	missing *string
}

// plan walks the archived side, takes the baseline of each entry and its local counterpart, and adds the files to a plan.
func (c *comparison) plan(ctx context.Context, all *selection.Sources, files *tree.Plan) error {
	p := &planner{comparison: c, files: files, queue: parallel.NewQueue(localfs.Workers, localfs.FilesAhead)}
	localOf := func(below string) string { return pathname.Join(c.root.Name, below) }
	choose := func(_, below string, isDir bool) selection.Choice { return c.choose(localOf(below), isDir) }
	err := c.archive.Tree().WalkChosen(ctx, c.tally, all, choose, func(f tree.Planned, _ bool) error {
		f.Local = localOf(strings.TrimPrefix(f.Path[len(c.top.Path):], "/"))
		if p.isMissing(f) {
			return fs.SkipDir
		}
		if n := len(p.waiting); n == localfs.RunLength || n > 0 && pathname.Parent(p.waiting[0].Local) != pathname.Parent(f.Local) {
			p.addWaiting()
		}
		if f.Entry.IsDir() {
			p.addDir(f)
		} else {
			p.waiting = append(p.waiting, f)
		}
		return p.err
	})
	p.addWaiting()
	p.queue.Wait()
	if err := cmp.Or(err, p.err); err != nil {
		return err
	}
	// A write in the same tick of the file system's clock as the previous write leaves the time stamps unchanged. So wait until a
	// whole tick has passed since the baselines were taken, which does not depend on the two clocks agreeing. Any write then either
	// came before the reads, and is compared, or changes the time stamps, and is found by recheck.
	return pace.Sleep(ctx, time.Until(c.settled))
}

func (p *planner) isMissing(f tree.Planned) bool {
	return p.missing != nil && strings.HasPrefix(f.Local, *p.missing)
}

// addDir takes the baseline of a directory.
func (p *planner) addDir(f tree.Planned) {
	var st posix.Stat
	var err, otherAttrs error
	var ends bool
	p.queue.Add(1, func() {
		var dir posix.Dir
		if dir, err = p.root.Reach(f.Local); err != nil {
			return
		}
		defer dir.Release()
		if st, err = dir.Stat(); err == nil {
			otherAttrs, ends = p.compareAttrs(dir, ".", f, st), p.endsAt(f.Local, st)
		}
	}, func() {
		if p.err != nil || p.isMissing(f) {
			return
		}
		p.tally.Add(report.Summary{Dirs: 1})
		switch {
		case p.archive.User().May(f.Entry, access.ToList) != nil: // the walk of the archive reports this
			p.err = p.baselines.put(f.Local, baseline{Failed: true})
		case err != nil:
			p.missing = new(strings.TrimPrefix(f.Local+"/", "/"))
			p.err = p.fail(f.Local, fmt.Errorf("the archive has a directory here: %w", err))
		default:
			if otherAttrs != nil {
				p.attrs.warn(p.tally, p.root.PathOf(f.Local), otherAttrs)
			}
			if p.seen++; ends {
				p.missing = new(f.Local + "/")
			}
			p.err = p.baselines.put(f.Local, newBaseline(st, f.Entry))
		}
	})
}

// addWaiting takes the baselines of the waiting files, and adds them to the plan. A file that differs is added too, so that its stored
// data is still checked.
func (p *planner) addWaiting() {
	run := p.waiting
	if p.waiting = nil; len(run) == 0 {
		return
	}
	var found []posix.Found
	p.queue.Add(len(run), func() { found = p.look(run) }, func() {
		for i, f := range run {
			if p.err == nil && !p.isMissing(f) {
				p.err = p.addFile(f, found[i])
			}
		}
	})
}

// look describes some files of one directory. A file has an error if its type, size or link target differs.
func (p *planner) look(run []tree.Planned) []posix.Found {
	dir, err := p.root.Reach(pathname.Parent(run[0].Local))
	if err != nil {
		return slices.Repeat([]posix.Found{{Err: err}}, len(run))
	}
	defer dir.Release()
	names := make([]string, len(run))
	for i, f := range run {
		_, names[i] = pathname.Split(f.Local)
	}
	found := dir.LstatAll(names) // recheck finds out if a cached name has misled this
	for i, f := range run {
		st := &found[i]
		if errors.Is(st.Err, fs.ErrNotExist) { // this host may have cached that the name does not exist
			*st = dir.LstatAfresh(names[i:i+1], posix.Listing{})[0]
		}
		if st.Err == nil && st.MayBeOffline() {
			st.Stat, st.Err = dir.BringOnline(names[i], st.Stat)
		}
		if st.Err == nil {
			st.Err = localfs.DiffersAt(dir, names[i], st.Stat, f.Entry)
		}
		if st.Err == nil && !p.whole && st.Type() == posix.TypeSymlink {
			st.Err = p.checkLink()
		} else if st.Err == nil && st.Type() == posix.TypeSymlink && passesLink(p.list.spelling(f.Local)) {
			st.Err = errOnlyLink
		}
	}
	return found
}

func (p *planner) addFile(f tree.Planned, st posix.Found) (err error) {
	if st.Err != nil {
		f.Flags |= alreadyFailed
		err = p.fail(f.Local, st.Err)
	} else {
		if st.Restless {
			p.tally.WarnOnce(localfs.ErrRestless)
		}
		p.seen++
		err = p.baselines.put(f.Local, newBaseline(st.Stat, f.Entry))
		if settled := time.Now().Add(st.Tick()); st.Type() == posix.TypeFile && settled.After(p.settled) {
			p.settled = settled
		}
	}
	if err != nil {
		return err
	}
	return p.files.Add(f)
}
