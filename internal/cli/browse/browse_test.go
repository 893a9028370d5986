package browse_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"testing"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/cli/browse"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

// spy is an archive that notes how its listings are used.
type spy struct {
	browse.Archive
	site           *archivetest.Site
	calls, deepest int
	busy           bool
	// failures has, for some directories, the error of their event and that of the whole call.
	failures map[string][2]error
}

func (s *spy) List(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Info) error) error {
	if s.busy {
		s.site.T.Error("a call was made inside another")
	}
	if errs, fails := s.failures[sources[0]]; fails && !opts.Self {
		opts.OnEvent(fta.Event{Kind: fta.EventFailed, Path: sources[0], Err: errors.New(errs[0].Error())})
		return errs[1]
	}
	s.calls++
	s.busy = true
	defer func() { s.busy = false }()
	return list.Files(ctx, s.site.Handle, sources, opts, func(info fta.Info) error {
		s.deepest = max(s.deepest, pathname.Depth(info.Path))
		return visit(info)
	})
}

func (s *spy) Usage(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Usage) error) error {
	return list.Sizes(ctx, s.site.Handle, sources, watch, visit)
}

// walk returns the paths down to a depth below each source.
func (s *spy) walk(depth int, sources ...string) (paths []string, err error) {
	ctx, b := s.site.T.Context(), browse.New(s, s.site.Watch(), false)
	for _, source := range sources {
		err := b.EachSource(ctx, source, func(top fta.Info) error {
			return b.Walk(ctx, top, depth, func(info fta.Info) error {
				paths = append(paths, info.Path)
				return nil
			})
		})
		if err != nil {
			return paths, b.Result(err)
		}
	}
	return paths, b.Result(nil)
}

// wideSite has a level that fills more than a page, and names whose byte order differs from that of their paths.
func wideSite(t *testing.T) *archivetest.Site {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range 520 {
		s.Write(fmt.Sprint("src/a/", i), i%3)
	}
	for i, name := range []string{"a/0d/x/y", "a/7d/x/y", "a/9d/x", "a b/c/d", "a-/c", "a*/c/d/e", "b"} {
		s.Write("src/"+name, 10+i)
	}
	s.Put("src")
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/src/empty"))
	return s
}

func TestWalkEndsAtItsDepth(t *testing.T) {
	site := wideSite(t)
	all, err := (&spy{site: site}).walk(browse.AnyDepth, "/")
	treetest.Must(t, err)
	for depth := range 7 {
		s := &spy{site: site}
		got, err := s.walk(depth, "/")
		treetest.Must(t, err)
		want := slices.DeleteFunc(slices.Clone(all), func(path string) bool { return pathname.Depth(path) > depth })
		if !slices.Equal(got, want) {
			t.Errorf("depth %d gives\n%q, want\n%q", depth, got, want)
		}
		if s.deepest > depth || s.calls > 1+2*depth {
			t.Errorf("depth %d took %d calls, which reached depth %d", depth, s.calls, s.deepest)
		}
	}
}

func TestUsageByDirAgreesWithTheArchive(t *testing.T) {
	s := &spy{site: wideSite(t)}
	for depth, lines := range []int{1, 6, 11, 14, 14} {
		var got []fta.Usage
		b := browse.New(s, s.site.Watch(), false)
		treetest.Must(t, b.Result(b.EachSource(t.Context(), "/src", func(top fta.Info) error {
			return b.UsageByDir(t.Context(), top, depth, func(u fta.Usage) error {
				got = append(got, u)
				return nil
			})
		})))
		if len(got) != lines || got[lines-1].Path != "/src" {
			t.Errorf("depth %d gives %v", depth, got)
		}
		for _, u := range got {
			treetest.Must(t, s.Usage(t.Context(), []string{u.Path}, fta.Watch{}, func(want fta.Usage) error {
				if u != want {
					t.Errorf("depth %d gives %+v, want %+v", depth, u, want)
				}
				return nil
			}))
		}
	}
}

func TestManyCallsHaveOneOutcome(t *testing.T) {
	s := &spy{site: archivetest.NewQuick(t, archivetest.Tiny, 4), failures: map[string][2]error{
		"/private": {report.ErrForbidden, fault.Denied}, "/sealed": {errors.New("no key"), fault.Denied},
		"/damaged": {fault.Lost, fault.Lost}, "/cut": {report.ErrForbidden, fault.Unavailable},
	}}
	treetest.Must(t, put.Mkdir(t.Context(), s.site.Handle, "/private", "/sealed", "/damaged", "/cut", "/fine"))
	for _, c := range []struct {
		sources []string
		want    error
		visited int
	}{
		{[]string{"/absent", "/gone"}, fs.ErrNotExist, 0},
		{[]string{"/absent", "/fine"}, fault.Partial, 1},
		{[]string{"/private", "/fine"}, fault.Partial, 2},
		{[]string{"/sealed", "/private"}, fault.Denied, 2},
		{[]string{"/sealed", "/damaged", "/fine"}, fault.Lost, 3},
		{[]string{"/cut", "/fine"}, fault.Unavailable, 0},
		{[]string{"/damaged", "/cut"}, fault.Lost, 1},
	} {
		if got, err := s.walk(1, c.sources...); fault.KindOf(err) != fault.KindOf(c.want) || len(got) != c.visited {
			t.Errorf("%q gives %q and %v, want %d paths and %v", c.sources, got, err, c.visited, c.want)
		}
	}
}
