// Package scan walks the local sources of a put, and passes on what is chosen.
package scan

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
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/units"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
)

const (
	// The scan may be namesInMemory names ahead of its receiver. To give the meter a total it may be further ahead, by as
	// many as fit in a file of maxBacklog bytes, which is about ten million.
	namesInMemory = 4 * localfs.NamesAtOnce
	maxBacklog    = 1 << 30
)

// Sighting is one thing that the scan has found.
type Sighting struct {
	Kind Kind
	// From and To are the local directory that holds some sources, and the archive directory that they go to.
	From, To  string
	Originals []Original
	// Names are local names, and Stats describe them. As has their names in the archive, if they are sources.
	Names, As []string
	Stats     []posix.Stat
	// At is how long after the scan's start the stats were taken.
	At time.Duration
	// Index says which of the last Names of its parent a directory is.
	Index  int
	Xattrs map[string][]byte
	// OnTheWay says that the directory counts as chosen only if something in it is, and Shallow that it has not been listed.
	OnTheWay, Shallow bool
}

// Kind says what a Sighting is of.
type Kind uint8

// Each SawSources and SawDir is followed by all that lies below it, and then by a SawEnd.
const (
	SawSources Kind = iota
	SawDir
	SawNames
	SawEnd
)

// IntoRoot stands in place of a name in the archive, for a directory whose contents go straight into the root.
const IntoRoot = ""

// Settings say what to scan, and how.
type Settings struct {
	Files   *posix.Agent
	Config  *config.Config
	Sources *selection.Sources
	Dest    string
	// Tally gets what cannot be read or stored, and the total size of the rest.
	Tally *report.Tally
	// These are a put's options.
	OneFileSystem, FollowLinks bool
	Logs                       []string
	// Cached saves a call for each file by believing this host's cache.
	Cached bool
	// FarAhead lets the scan run on when its receiver has fallen behind, so that the total is soon known.
	FarAhead bool
	// Gauge, if set, ends the scan once it is full. Its limit lies below namesInMemory, so the scan never waits.
	Gauge *units.Gauge
	// Removing says that the sources are to be removed. A file that has been set aside for that counts as having its own name, and is
	// passed on only WithAside.
	Removing, WithAside bool
	// WasRemoved, if set, is asked about the archive path of each source that is missing. If it returns true, that is no failure.
	WasRemoved func(ctx context.Context, path string) bool
}

// Scanner runs one scan.
type Scanner struct {
	Settings
	// Out gets the sightings. The caller closes it.
	Out   *spill.Pipe[Sighting]
	Began time.Time

	filter selection.Filter
	own    func() ownFiles
	// gone counts the sources that an earlier run has removed.
	gone int64
}

// New returns a scanner.
func New(with Settings) *Scanner {
	backlog := int64(0)
	if with.FarAhead {
		backlog = maxBacklog
	}
	return &Scanner{
		Settings: with, Out: spill.NewPipe[Sighting](namesInMemory, backlog), Began: time.Now(),
		filter: selection.Filter{Chooser: with.Sources.Chooser()}, own: sync.OnceValue(func() ownFiles { return findOwnFiles(with.Config) }),
	}
}

func (s *Scanner) stat(dir posix.Dir, names []string, listed posix.Listing) []posix.Found {
	if s.Cached {
		return dir.LstatCached(names)
	}
	return dir.LstatAfresh(names, listed)
}

func (s *Scanner) send(seen *Sighting) error {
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
	} else if !s.Out.Send(seen, weight) {
		return context.Canceled
	}
	return nil
}

func (s *Scanner) weigh(seen *Sighting, weight int) error {
	if s.Gauge == nil {
		return nil
	}
	for _, st := range seen.Stats {
		if err := s.Gauge.Add(0, EstimatedBytes(st)); err != nil {
			return err
		}
	}
	return s.Gauge.Add(weight, 0)
}

// EstimatedBytes estimates the bytes that storing a file will move.
func EstimatedBytes(st posix.Stat) int64 {
	if st.Type() != posix.TypeFile {
		return 0
	} else if st.MayBeOffline() {
		return st.Size
	}
	return min(st.Size, st.Allocated)
}

// siblings are consecutive sources in one local directory that go to one archive directory. They are handled together, so that a
// long list needs few lookups.
type siblings struct {
	from, to  string
	names, as []string
	// inSource says that their directory lies in another source, and inOwn that it is, or lies in, one of the archive's own.
	inSource, inOwn bool
	// originals is that of the first source. The scan has already met the first known of them.
	originals []Original
	known     int
}

// Run scans the sources.
func (s *Scanner) Run(ctx context.Context) error {
	defer s.Out.CloseSend()
	queue, group := parallel.NewQueue(localfs.Workers, localfs.NamesAtOnce), siblings{}
	var failure error
	var last []Original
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
	for src, err := range s.uncovered(ctx) {
		if failure = cmp.Or(failure, err, ctx.Err()); failure != nil {
			break
		}
		target, err := pathname.Clean(pathname.Join(s.Dest, src.Target))
		if err != nil {
			// The error's kind is dropped, since it concerns only this source and not the whole request.
			s.Tally.Fail(src.Path, errors.New(err.Error()))
			continue
		}
		from, name := locate(s.Files, src.Path)
		to, as := path.Dir(target), path.Base(target)
		if target == "/" {
			as = IntoRoot
		}
		if from != group.from || to != group.to || len(group.names) == localfs.NamesAtOnce {
			flush()
		}
		group = siblings{from: from, to: to, names: append(group.names, name), as: append(group.as, as), inSource: src.Within != ""}
	}
	if failure == nil {
		flush()
	}
	queue.Wait()
	if failure != nil {
		return failure
	}
	s.Tally.Meter().PublishTotal(0)
	if s.gone > 0 {
		s.Tally.Warn("", fmt.Errorf("%s in the archive, and removed by an earlier run", report.Plural(s.gone, "source is", "sources are")))
		return nil
	}
	return s.filter.CheckAnythingKept(s.Tally)
}

// uncovered yields the sources that the walk of another source will not reach. It looks at many at once.
func (s *Scanner) uncovered(ctx context.Context) iter.Seq2[selection.Source, error] {
	return func(yield func(selection.Source, error) bool) {
		queue, going := parallel.NewQueue(localfs.Workers, localfs.FilesAhead), true
		defer queue.Wait()
		for src, err := range s.Sources.All() {
			var look func()
			skip := false
			if err == nil && src.Within != "" && s.filter.Recurses() {
				look = func() { skip = covered(s.Files, src, s.OneFileSystem) }
			}
			if queue.Add(1, look, func() { going = going && (skip && ctx.Err() == nil || yield(src, err)) }); !going {
				return
			}
		}
	}
}

func (s *Scanner) enqueue(ctx context.Context, queue *parallel.Queue, g siblings, failure *error) {
	var root posix.Dir
	var openErr error
	var stats []posix.Found
	queue.Add(max(len(g.names), localfs.NamesAtOnce/localfs.Workers), func() {
		// This host's cache of names could lead to a directory that another host has since replaced.
		if root, openErr = s.Files.OpenDirAfresh(dirOrDot(g.from)); openErr == nil {
			root = root.FollowingLinks(s.FollowLinks)
			stats, g.inOwn = s.stat(root, g.names, posix.Listing{}), s.Removing && s.liesInOwn(root)
			s.findAside(root, g.names, stats)
			for i := g.known; i < len(g.originals); i++ {
				g.originals[i].Look(s.Files)
			}
		}
	}, func() {
		if openErr != nil {
			for i, name := range g.names {
				if !g.inSource || !s.isGone(ctx, g, i, openErr) {
					s.Tally.FailSource(pathname.Join(g.from, name), openErr)
				}
			}
			return
		}
		defer root.Release()
		if *failure == nil {
			*failure = s.walkSiblings(ctx, root, g, stats)
		}
	})
}

// findAside puts the name under which a source has been set aside in the place of each that is missing, if there is such a file.
func (s *Scanner) findAside(dir posix.Dir, names []string, stats []posix.Found) {
	missing := map[string]int{}
	for i, name := range names {
		if s.WithAside && errors.Is(stats[i].Err, fs.ErrNotExist) {
			missing[name] = i
		}
	}
	for len(missing) > 0 {
		listed, _ := dir.Names(localfs.NamesAtOnce) // a directory that cannot be listed keeps such a file
		if len(listed) == 0 {
			return
		}
		for _, name := range listed {
			own, aside := localfs.NameBeforeAside(name)
			if i, wanted := missing[own]; aside && wanted {
				names[i] = name
				stats[i].Stat, stats[i].Err = dir.Lstat(name)
				delete(missing, own)
			}
		}
	}
}

// isGone reports whether one of some sources, whose stat has given err, has been removed by an earlier run.
func (s *Scanner) isGone(ctx context.Context, g siblings, i int, err error) bool {
	gone := s.WasRemoved != nil && errors.Is(err, fs.ErrNotExist) && s.WasRemoved(ctx, pathname.Join(g.to, g.as[i]))
	if gone {
		s.gone++
	}
	return gone
}

func (s *Scanner) walkSiblings(ctx context.Context, root posix.Dir, g siblings, stats []posix.Found) error {
	if err := s.send(&Sighting{Kind: SawSources, From: g.from, To: g.to, Originals: g.originals}); err != nil {
		return err
	}
	n := 0
	for i, st := range stats {
		if !s.isGone(ctx, g, i, st.Err) {
			g.names[n], g.as[n], stats[n], n = g.names[i], g.as[i], st, n+1
		}
	}
	top := &scanned{Scanner: s, Place: Place{Path: g.from, Named: true}, depth: pathname.Depth(g.to), entered: true, inOwn: g.inOwn}
	below, visit := top.sift(g.names[:n], g.as[:n], stats[:n])
	if err := visit(); err != nil {
		return err
	}
	if err := localfs.Walk(ctx, root, below, s.stat); err != nil {
		return err
	}
	return top.Leave()
}
