package fta

import (
	"errors"
	"os"
	"sync"
	"testing"

	"nlda/internal/core/selection"
	"nlda/internal/dev/treetest"
)

// takeOver freezes a mover at its first step in the stores once some of the work shows, and has a second mover end the job.
// The first has then had no chance to record that work.
func (s *site) takeOver(transfer Transfer, shows func() bool) Job {
	s.t.Helper()
	id := s.submit(transfer, SubmitOptions{})
	frozen, thawed := make(chan struct{}), make(chan struct{})
	freeze := sync.OnceFunc(func() { close(frozen) })
	defer s.work("first", func(int, string) error {
		if shows() {
			freeze()
			<-thawed
		}
		return nil
	})()
	defer close(thawed)
	<-frozen
	defer s.work("second", nil)()
	return s.await(id, nil)
}

func TestAGetCountsWhatItRecalledBeforeATakeover(t *testing.T) {
	for name, c := range map[string]struct {
		source, shows string
		opts          GetOptions
	}{
		"in a unit":                 {source: "/src", shows: "src/d1/3"},
		"in a unit that overwrites": {source: "/src", shows: "src/d1/3", opts: GetOptions{Overwrite: true, Touch: true}},
		"after a shared file":       {source: "/src", shows: "src/large"},
		"after its other name":      {source: "/src", shows: "src/d0/twin"},
		"in a job of one step":      {source: "/src/d1/3", shows: "3"},
		"in the plan":               {source: "/src/d1/3", shows: "src", opts: GetOptions{Selection: selection.Selection{Parents: true}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := takeoverSite(t)
			s.put("src")
			for _, dest := range []string{"job", "call"} {
				if c.source == "/src" { // one file really is there already
					s.get("/src/d0/0", dest+"/src/d0", GetOptions{})
				}
			}
			job := s.takeOver(Transfer{Sources: []string{c.source}, Dest: s.at("job"), Get: &c.opts}, func() bool {
				_, err := os.Lstat(s.at("job/" + c.shows))
				return !errors.Is(err, os.ErrNotExist)
			})
			if want := s.get(c.source, "call", c.opts); job.Summary != want {
				t.Errorf("the job counts %+v, and the command %+v", job.Summary, want)
			}
			if !c.opts.Touch {
				treetest.Same(t, s.at("call/"+c.shows), s.at("job/"+c.shows))
			}
		})
	}
}

func TestAPutCountsWhatItStoredBeforeATakeover(t *testing.T) {
	for _, shows := range []string{"/job/src", "/job/src/d1/3", "/job/src/large", "/job/src/d0/twin"} {
		t.Run("after "+shows, func(t *testing.T) {
			t.Parallel()
			s := takeoverSite(t)
			job := s.takeOver(Transfer{Sources: []string{s.at("src")}, Dest: "/job", Put: new(PutOptions)}, func() bool {
				_, err := s.Stat(t.Context(), shows)
				return !errors.Is(err, os.ErrNotExist)
			})
			if want, err := s.Put(t.Context(), []string{s.at("src")}, "/call", PutOptions{}); err != nil || job.Summary != want {
				t.Errorf("the job counts %+v, and the command %+v, %v", job.Summary, want, err)
			}
		})
	}
}
