package put

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"
	"sync"
	"syscall"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/units"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
)

const (
	// The scan may be namesInMemory names ahead of the rest of the put. To give the meter a total it may be further ahead, by as
	// many as fit in a file of maxBacklog bytes, which is about ten million.
	namesInMemory = 4 * localfs.NamesAtOnce
	maxBacklog    = 1 << 30
)

// sighting is one thing that the scan has found. Its fields are exported for encoding/gob.
type sighting struct {
	Kind sightingKind
	// From and To are the local directory that holds some sources, and the archive directory that they go to.
	From, To  string
	Originals []original
	// Names are local names, and Stats describe them. As has their names in the archive, if they are sources.
	Names, As []string
	Stats     []posix.Stat
	// At is how long after the scan's start the stats were taken.
	At time.Duration
	// Index says which of the last Names of its parent a directory is.
	Index  int
	Xattrs map[string][]byte
}

type sightingKind uint8

// Each sawSources and sawDir is followed by all that lies below it, and then by a sawEnd.
const (
	sawSources sightingKind = iota
	sawDir
	sawNames
	sawEnd
)

// scanner is the first stage of a put. It walks the sources, reports what cannot be read, and passes on what is not excluded.
type scanner struct {
	files   *posix.Agent
	tally   *report.Tally
	exclude selection.Excluder
	filter  *selection.Filter
	stat    localfs.StatFunc
	// own returns the archive's own directories, which this put writes to. Storing one might never end.
	own   func() map[posix.Inode]bool
	out   *spill.Pipe[sighting]
	began time.Time
	// originals is Options.originals.
	originals func(source string) []original
	gauge     *units.Gauge // set only by scanIfSmall
}

func (p *putter) newScanner(exclude selection.Excluder) *scanner {
	s := &scanner{
		began: time.Now(), files: p.archive.Files(), tally: p.tally, exclude: exclude, filter: selection.NewFilter(exclude.Excludes),
		stat: posix.Dir.LstatAfresh, own: sync.OnceValue(func() map[posix.Inode]bool { return ownDirs(p.archive.Config()) }),
		originals: p.originals,
	}
	backlog := int64(maxBacklog)
	if p.Meter == nil {
		backlog = 0
	}
	s.out = spill.NewPipe[sighting](namesInMemory, backlog)
	if p.step.role == units.Planning { // the last step checks every file again, without the cache
		s.stat = func(dir posix.Dir, names []string, _ posix.Listing) []posix.Found { return dir.LstatCached(names) }
	}
	return s
}

func ownDirs(cfg *config.Config) map[posix.Inode]bool {
	own, paths := map[posix.Inode]bool{}, []string{cfg.Catalog}
	for _, d := range cfg.Disks {
		paths = append(paths, d.Path)
	}
	for _, path := range paths {
		if st, err := posix.StatPath(path); err == nil && path != "" {
			own[st.Inode] = true
		}
	}
	return own
}

func (s *scanner) send(seen *sighting) error {
	weight := 1 + len(seen.Names)
	add := func(xattrs map[string][]byte) {
		for _, value := range xattrs {
			weight += len(value) >> 8
		}
	}
	add(seen.Xattrs)
	for _, o := range seen.Originals {
		add(o.Xattrs)
	}
	if err := s.weigh(seen, weight); err != nil {
		return err
	} else if !s.out.Send(seen, weight) {
		return context.Canceled
	}
	return nil
}

// siblings are consecutive sources in one local directory that go to one archive directory. They are handled together, so that a
// long list needs few lookups.
type siblings struct {
	from, to  string
	names, as []string
	// originals is that of the first source. The scan has already met the first known of them.
	originals []original
	known     int
}

// intoRoot stands in place of a name in the archive, for a directory whose contents go straight into the root.
const intoRoot = ""

// run scans the sources.
func (s *scanner) run(ctx context.Context, all *selection.Sources, dest string) error {
	defer s.out.CloseSend()
	queue, group := parallel.NewQueue(localfs.Workers, localfs.NamesAtOnce), siblings{}
	var failure error
	var last []original
	flush := func() {
		if g := group; len(g.names) > 0 {
			g.originals = s.originals(pathname.Join(g.from, g.names[0]))
			for g.known < min(len(last), len(g.originals)) && last[g.known].Path == g.originals[g.known].Path {
				g.known++
			}
			group, last = siblings{}, slices.Clone(g.originals)
			s.enqueue(ctx, queue, g, &failure)
		}
	}
	for src, err := range s.uncovered(ctx, all) {
		if failure = cmp.Or(failure, err, ctx.Err()); failure != nil {
			break
		}
		target, err := pathname.Clean(pathname.Join(dest, src.Target))
		if err != nil {
			// The error's kind is dropped, since it concerns only this source and not the whole request.
			s.tally.Fail(src.Path, errors.New(err.Error()))
			continue
		}
		from, name := locate(s.files, src.Path)
		to, as := path.Dir(target), path.Base(target)
		if target == "/" {
			as = intoRoot
		}
		if from != group.from || to != group.to || len(group.names) == localfs.NamesAtOnce {
			flush()
		}
		group = siblings{from: from, to: to, names: append(group.names, name), as: append(group.as, as)}
	}
	if failure == nil {
		flush()
	}
	queue.Wait()
	if failure != nil {
		return failure
	}
	s.tally.Meter().PublishTotal(0)
	return s.filter.CheckAnythingKept(s.tally)
}

// uncovered yields the sources that the walk of another source will not reach. It looks at many at once.
func (s *scanner) uncovered(ctx context.Context, all *selection.Sources) iter.Seq2[selection.Source, error] {
	return func(yield func(selection.Source, error) bool) {
		queue, going := parallel.NewQueue(localfs.Workers, localfs.FilesAhead), true
		defer queue.Wait()
		for src, err := range all.All() {
			var look func()
			skip := false
			if err == nil && src.Within != "" {
				look = func() { skip = covered(s.files, src) }
			}
			if queue.Add(1, look, func() { going = going && (skip && ctx.Err() == nil || yield(src, err)) }); !going {
				return
			}
		}
	}
}

func (s *scanner) enqueue(ctx context.Context, queue *parallel.Queue, g siblings, failure *error) {
	var root posix.Dir
	var openErr error
	var stats []posix.Found
	queue.Add(max(len(g.names), localfs.NamesAtOnce/localfs.Workers), func() {
		// This host's cache of names could lead to a directory that another host has since replaced.
		if root, openErr = s.files.OpenDirAfresh(dirOrDot(g.from)); openErr == nil {
			stats = s.stat(root, g.names, posix.Listing{})
			for i := g.known; i < len(g.originals); i++ {
				g.originals[i].look(s.files)
			}
		}
	}, func() {
		if openErr != nil {
			for _, name := range g.names {
				s.tally.FailSource(pathname.Join(g.from, name), openErr)
			}
			return
		}
		defer root.Release()
		if *failure == nil {
			*failure = s.walkSiblings(ctx, root, g, stats)
		}
	})
}

func (s *scanner) walkSiblings(ctx context.Context, root posix.Dir, g siblings, stats []posix.Found) error {
	if err := s.send(&sighting{Kind: sawSources, From: g.from, To: g.to, Originals: g.originals}); err != nil {
		return err
	}
	top := &scanned{scanner: s, place: place{path: g.from, named: true}, depth: pathname.Depth(g.to), entered: true}
	below, visit := top.sift(g.names, g.as, stats)
	if err := visit(); err != nil {
		return err
	}
	if err := localfs.Walk(ctx, root, below, s.stat); err != nil {
		return err
	}
	return top.Leave()
}

// scanned is a directory that the scan visits.
type scanned struct {
	*scanner
	place
	belowRoot string
	depth     int // in the archive
	index     int
	entered   bool
}

// Look reads the directory's attributes, and sifts a part of its names.
func (d *scanned) Look(part localfs.Part) ([]localfs.Subdir, func() error) {
	err, self := part.OpenErr, &sighting{Kind: sawDir, Index: d.index}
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
				d.tally.Fail(d.path, err)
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
			d.tally.Fail(d.path, part.Err)
		}
		return visit()
	}
}

// Leave ends the directory.
func (d *scanned) Leave() error {
	if !d.entered {
		return nil
	}
	return d.send(&sighting{Kind: sawEnd})
}

// sift decides what becomes of some names. It returns the directories to enter, and a function that reports the names that cannot be
// stored, and passes the others on.
func (d *scanned) sift(names, as []string, stats []posix.Found) (below []localfs.Subdir, visit func() error) {
	kept := &sighting{Kind: sawNames, Names: make([]string, 0, len(names)), Stats: make([]posix.Stat, 0, len(names)), At: time.Since(d.began)}
	problems := map[int]error{}
	for i, name := range names {
		st, toRoot := stats[i], as != nil && as[i] == intoRoot
		source, within := d.placeOf(name)
		isDir := st.Type() == posix.TypeDir
		switch {
		case toRoot && (st.Err != nil || !isDir):
			problems[i] = fmt.Errorf("only a directory can be stored as /: %w", cmp.Or(st.Err, error(syscall.ENOTDIR)))
		case !toRoot && d.exclude.Excludes(source, within, isDir), st.Special() && st.Err == nil:
		case st.Err != nil:
			problems[i] = st.Err
		case d.depth >= catalog.MaxDepth:
			problems[i] = pathname.ErrTooDeep
		case isDir && !toRoot && d.own()[st.Inode]:
			problems[i] = errors.New("it is part of the archive itself: exclude it")
		default:
			if isDir {
				sub := &scanned{scanner: d.scanner, place: d.sub(name), belowRoot: pathname.Join(d.belowRoot, name), index: len(kept.Names)}
				if sub.depth = d.depth; !toRoot {
					sub.depth++
				}
				below = append(below, localfs.Subdir{Path: sub.belowRoot, Stat: st.Stat, Visitor: sub})
			}
			kept.Names, kept.Stats = append(kept.Names, name), append(kept.Stats, st.Stat)
			if as != nil {
				kept.As = append(kept.As, as[i])
			}
		}
	}
	return below, func() error {
		for i, name := range names {
			source, within := d.placeOf(name)
			switch st := stats[i]; {
			case (as == nil || as[i] != intoRoot) && d.filter.LeavesOut(source, within, st.Type() == posix.TypeDir):
			case problems[i] != nil && d.named:
				d.tally.FailSource(d.pathOf(name), problems[i])
			case problems[i] != nil:
				d.tally.Fail(d.pathOf(name), problems[i])
			case st.Special():
				d.tally.Warn(d.pathOf(name), localfs.SpecialFileError(st.Stat))
			default:
				d.tally.Meter().AdjustTotal(estimatedBytes(st.Stat))
			}
		}
		return d.send(kept)
	}
}
