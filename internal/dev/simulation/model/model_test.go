package model

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
)

const trashTime = time.Hour

// script drives a model with calls by user 1.
type script struct {
	*Model
	t    *testing.T
	time time.Time
}

func newScript(t *testing.T) *script {
	s := &script{t: t, time: time.Unix(1e9, 0)}
	s.Model = New(trashTime, func() (time.Time, time.Time) { return s.time, s.time })
	return s
}

func succeed(c *Call) {
	c.Succeeded()
	c.End(false)
}

func (s *script) put(p string, f File) *Call {
	return s.Put(1, map[string]Holding{p: {File: f}}, false)
}

// holds checks that a path may hold exactly these, among nothing and the files 1 to 3.
func (s *script) holds(p string, want ...File) {
	s.t.Helper()
	read := s.Read(p)
	defer read.End(false)
	var got []File
	for _, f := range []File{Nothing.File, 1, 2, 3} {
		if read.Saw(p, Holding{File: f}) == nil {
			got = append(got, f)
		}
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("%s may hold %v, want %v", p, got, want)
	}
}

// audit checks that an audit fails with a kind of failure, or passes if that is empty.
func (s *script) audit(want string, items ...Item) {
	s.t.Helper()
	read := s.Read("/")
	defer read.End(false)
	if err := read.Audit(items); (err == nil) != (want == "") || err != nil && !strings.HasPrefix(err.Error(), want+":") {
		s.t.Errorf("the audit of %v gives %v, want %q", items, err, want)
	}
}

func at(p string, f File) Item      { return Item{Path: p, Holding: Holding{File: f}} }
func trashed(p string, f File) Item { return Item{Path: p, Holding: Holding{File: f}, Trashed: true} }

func TestOnlySuccessRulesOutWhatWasBefore(t *testing.T) {
	s := newScript(t)
	s.put("/a/x", 1).End(false)
	s.holds("/a/x", -1, 1)
	late := s.put("/a/x", 2)
	succeed(s.put("/a/x", 3))
	s.holds("/a/x", 2, 3)
	late.End(false)
	succeed(s.Move("/a/x", "/b/y"))
	s.holds("/a/x", -1)
	s.holds("/b/y", 2, 3)
	s.audit("", at("/b/y", 3))
	s.holds("/b/y", 3)
}

func TestAPutFollowsItsDirectory(t *testing.T) {
	s := newScript(t)
	succeed(s.put("/a/d/x", 1))
	paused := s.put("/a/d/x", 2)
	succeed(s.Move("/a/d", "/b/e"))
	succeed(s.Remove("/b/e/x"))
	succeed(paused)
	s.holds("/b/e/x", -1, 2)
}

func TestTheTrashKeepsAFileUntilItExpires(t *testing.T) {
	s := newScript(t)
	succeed(s.put("/a/x", 1))
	succeed(s.put("/a/x", 2))
	succeed(s.Collect(false))
	s.audit("lost", at("/a/x", 2))
	s.audit("missing", trashed("/a/x", 1))
	s.audit("unreadable", at("/a/x", 2), Item{Path: "/a/x", Holding: Holding{File: 1}, Trashed: true, Err: errors.New("no shards")})
	s.time = s.time.Add(trashTime)
	succeed(s.Collect(false))
	s.audit("", at("/a/x", 2))
	s.Rebuild().End(false)
	s.audit("revived", at("/a/x", 2), trashed("/a/x", 1))
}

func TestARebuildKeepsPutsButMayUndoMoves(t *testing.T) {
	s := newScript(t)
	succeed(s.put("/a/x", 1))
	succeed(s.Move("/a/x", "/a/y"))
	succeed(s.put("/a/x", 2))
	succeed(s.put("/b/x", 3))
	s.Rebuild().End(false)
	s.holds("/a/x", 2)
	s.holds("/b/x", 3)
	s.audit("lost", at("/a/x", 2), at("/b/x", 3))
	s.audit("", at("/a/x", 2), at("/b/x", 3), trashed("/a/x", 1))
}

func TestOnlyItsOwnerReadsAPrivateFile(t *testing.T) {
	s := newScript(t)
	succeed(s.put("/a/x", 1))
	before := s.Read("/a/x")
	succeed(s.Chmod("/a/x", true))
	after := s.Read("/a/x")
	if err := errors.Join(before.SawContents(2, "/a/x", 1), after.SawContents(1, "/a/x", 1)); err != nil {
		t.Error(err)
	}
	if after.SawContents(2, "/a/x", 1) == nil || MayEnter(2, PrivateTop+"/x") == nil {
		t.Error("another user may read it")
	}
}
