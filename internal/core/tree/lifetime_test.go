package tree_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/internal/core/access"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/put"
)

const day = 24 * time.Hour

func setLifetime(s *archivetest.Site, path string, left time.Duration) {
	_, err := edit.SetTerms(s.T.Context(), s.Handle, path, func(t *quota.Terms) { t.Ends = time.Now().Add(left) })
	treetest.Must(s.T, err)
}

// use matches the sources as a user, and walks them if asked to. It returns the last names of the directories that it was warned of.
func use(s *archivetest.Site, uid uint32, walk bool, sources ...string) []string {
	ctx, view, t := s.T.Context(), tree.NewView(s.Catalog(), access.Unrestricted(access.Caller{UID: uid})), report.NewTally(s.Watch())
	_, err := t.Result(ctx, view.EachMatch(ctx, t, sources, tree.Globbing{}, func(top tree.Node) error {
		if !walk {
			return nil
		}
		return view.WalkSorted(ctx, t, top, func(tree.Node) error { return nil })
	}))
	treetest.Must(s.T, err)
	return s.Saw(report.EventWarning)
}

func TestOwnersAreToldOfLifetimesThatEndSoon(t *testing.T) {
	const leader, member, stranger = 7001, 7002, 7003
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/soon/run/sub", "/soon/other", "/later/run", "/over"))
	for _, give := range []struct {
		path string
		uid  uint32
	}{{"/*", leader}, {"/*/run", member}} {
		_, err := edit.Chown(t.Context(), s.Handle, edit.Owner{UID: &give.uid}, []string{give.path}, edit.ChangeOptions{})
		treetest.Must(t, err)
	}
	before := stepsOf(s, func() { use(s, leader, false, "/soon/run/sub", "/soon/*") })
	setLifetime(s, "/soon", 29*day)
	setLifetime(s, "/later", 31*day)
	setLifetime(s, "/over", -day)
	if after := stepsOf(s, func() { use(s, leader, false, "/soon/run/sub", "/soon/*") }); after != before {
		t.Errorf("%d steps with a warning, and %d without", after, before)
	}
	for _, c := range []struct {
		uid           uint32
		walk          bool
		sources, want string
	}{
		{leader, false, "/soon", "soon"},
		{leader, true, "/soon/run/sub /soon/other /soon /s*", "soon"},
		{leader, false, "/**/sub", "soon"},
		{leader, false, "/later/run /over", "over"},
		{leader, false, "/", ""},
		{leader, true, "/", "over soon"},
		{member, false, "/soon/run/sub", "soon"},
		{member, false, "/*/r*", "soon"},
		{member, false, "/soon /soon/o*", ""},
		{stranger, true, "/ /soon/run", ""},
	} {
		if got := use(s, c.uid, c.walk, strings.Fields(c.sources)...); !slices.Equal(got, strings.Fields(c.want)) {
			t.Errorf("%+v: warned of %q", c, got)
		}
	}
}

func TestWarningsOfLifetimesAreBounded(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range 55 {
		dir := fmt.Sprint("/d", i)
		treetest.Must(t, put.Mkdir(t.Context(), s.Handle, dir))
		setLifetime(s, dir, day)
	}
	got := use(s, access.Self().UID, true, "/*")
	if last := s.Events[len(s.Events)-1]; len(got) != 51 || !strings.Contains(last.Err.Error(), "--expiring") {
		t.Errorf("%d warnings, and the last is %v", len(got), last)
	}
}
