package scan

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"syscall"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

// scanned is a directory that the scan visits.
type scanned struct {
	*Scanner
	Place
	// lineage is nil for a directory that only holds sources.
	lineage   *localfs.Lineage
	self      Sighting
	belowRoot string
	depth     int // in the archive
	entered   bool
	inOwn     bool // as in siblings
}

// Look reads the directory's attributes, and sifts a part of its names.
func (d *scanned) Look(part localfs.Part) ([]localfs.Subdir, func() error) {
	err, self := part.OpenErr, new(d.self)
	if err == nil && part.First {
		self.Xattrs, err = part.Dir.Child(".").Xattrs()
		if errors.Is(err, fs.ErrPermission) {
			if _, enterErr := part.Dir.Lstat("."); enterErr != nil {
				err = fmt.Errorf("it cannot be entered: %w", posix.Cause(enterErr))
			}
		}
		d.entered = err == nil
	}
	if !d.entered {
		return nil, func() error {
			if err != nil {
				d.Tally.Fail(d.Path, err)
			}
			return nil
		}
	}
	below, visit := d.sift(part.Names, nil, part.Stats)
	return below, func() error {
		if part.First {
			if err := d.send(self); err != nil {
				return err
			}
		}
		if part.Err != nil {
			d.Tally.Fail(d.Path, part.Err)
		}
		return visit()
	}
}

// Leave ends the directory.
func (d *scanned) Leave() error {
	if !d.entered {
		return nil
	}
	return d.send(&Sighting{Kind: SawEnd})
}

// verdict is what becomes of a name. At most one of its errors is set.
type verdict struct {
	choice           selection.Choice
	failure, warning error
	// passedOver says that another stage deals with it.
	passedOver bool
}

func (v verdict) keeps() bool {
	return v.choice != selection.LeftOut && v.failure == nil && v.warning == nil && !v.passedOver
}

func (d *scanned) judge(name string, toRoot bool, st posix.Found) verdict {
	v, isDir := verdict{choice: selection.Chosen}, st.Err == nil && st.Type() == posix.TypeDir
	if own, aside := localfs.NameBeforeAside(name); aside && d.Removing && !isDir {
		name, v.passedOver = own, !d.WithAside
	}
	if source, below := d.Within(name); !toRoot {
		v.choice = d.filter.Choose(source, below, isDir)
		// What cannot be looked at may be a directory with something in it that --include would choose.
		if st.Err != nil && v.choice == selection.LeftOut && d.filter.Choose(source, below, true) == selection.OnTheWay {
			v.choice = selection.Chosen
		}
	}
	switch {
	case v.choice == selection.LeftOut:
	case toRoot && !isDir:
		v.failure = fmt.Errorf("only a directory can be stored as /: %w", cmp.Or(st.Err, error(syscall.ENOTDIR)))
	case d.FollowLinks && !d.Named && errors.Is(st.Err, fs.ErrNotExist):
		v.failure = fmt.Errorf("it is a link that leads nowhere, or has just gone: %w", st.Err)
	case st.Err != nil:
		v.failure = st.Err
	case st.Special():
		v.warning = localfs.SpecialFileError(st.Stat)
	case d.depth >= catalog.MaxDepth:
		v.failure = pathname.ErrTooDeep
	case d.inOwn || d.own().inodes[st.Inode] && d.Named && (isDir || d.Removing):
		v.failure = errOwn
	case d.own().inodes[st.Inode] && !d.Named:
		v.warning = errOwn
	case isDir && d.FollowLinks && d.lineage.Has(st.Inode):
		v.failure = localfs.ErrLoop
	}
	return v
}

// sift decides what becomes of some names. It returns the directories to enter, and a function that reports the names that cannot be
// stored, and passes the others on.
func (d *scanned) sift(names, as []string, stats []posix.Found) (below []localfs.Subdir, visit func() error) {
	kept := &Sighting{Kind: SawNames, Names: make([]string, 0, len(names)), Stats: make([]posix.Stat, 0, len(names)), At: time.Since(d.Began)}
	verdicts := make([]verdict, len(names))
	for i, name := range names {
		st, toRoot := stats[i], as != nil && as[i] == IntoRoot
		if verdicts[i] = d.judge(name, toRoot, st); !verdicts[i].keeps() {
			continue
		}
		if st.Type() == posix.TypeDir {
			sub := &scanned{Scanner: d.Scanner, Place: d.Down(name), lineage: d.lineage.Child(st.Inode), belowRoot: pathname.Join(d.belowRoot, name)}
			sub.self = Sighting{
				Kind: SawDir, Index: len(kept.Names), OnTheWay: verdicts[i].choice == selection.OnTheWay,
				Shallow: !d.filter.Recurses() || d.OneFileSystem && sub.lineage.IsMountPoint(),
			}
			if sub.depth = d.depth; !toRoot {
				sub.depth++
			}
			below = append(below, localfs.Subdir{Path: sub.belowRoot, Stat: st.Stat, Visitor: sub, Shallow: sub.self.Shallow})
		}
		st.Growing = d.isLog(name, st.Stat)
		kept.Names, kept.Stats = append(kept.Names, name), append(kept.Stats, st.Stat)
		if as != nil {
			kept.As = append(kept.As, as[i])
		}
	}
	return below, func() error {
		for i, name := range names {
			d.report(name, as != nil && as[i] == IntoRoot, stats[i].Stat, verdicts[i])
		}
		return d.send(kept)
	}
}

func (d *scanned) report(name string, toRoot bool, st posix.Stat, v verdict) {
	if source, below := d.Within(name); !toRoot {
		d.filter.Note(v.choice, source, below, st.Type() == posix.TypeDir)
	}
	switch {
	case v.failure != nil && d.Named:
		d.Tally.FailSource(d.PathOf(name), v.failure)
	case v.failure != nil:
		d.Tally.Fail(d.PathOf(name), v.failure)
	case v.warning != nil:
		d.Tally.Warn(d.PathOf(name), v.warning)
	case v.keeps():
		d.Tally.Meter().AdjustTotal(EstimatedBytes(st))
	}
}

// isLog reports whether a file is one of the caller's logs. It looks at no log of another name, whose file system may hang.
func (s *Scanner) isLog(name string, st posix.Stat) bool {
	return st.Type() == posix.TypeFile && slices.ContainsFunc(s.Logs, func(log string) bool {
		if path.Base(log) != name {
			return false
		}
		there, err := s.Files.Lstat(log)
		return err == nil && there.Inode == st.Inode
	})
}
