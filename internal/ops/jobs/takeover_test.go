package jobs_test

import (
	"errors"
	"os"
	"sync"
	"testing"

	"nlda/internal/core/selection"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
)

// takeOver freezes a daemon at its first store operation after some of its work has become visible, and has a second daemon finish
// the job. The first daemon has then had no chance to record that work.
func takeOver(s *archivetest.Site, transfer jobs.Transfer, shows func() bool) jobs.Job {
	s.T.Helper()
	id := s.Submit(transfer, jobs.SubmitOptions{})
	frozen, thawed := make(chan struct{}), make(chan struct{})
	freeze := sync.OnceFunc(func() { close(frozen) })
	defer s.StartDaemon("first", func(int, string) error {
		if shows() {
			freeze()
			<-thawed
		}
		return nil
	})()
	defer close(thawed)
	<-frozen
	defer s.StartDaemon("second", nil)()
	return s.Await(id, nil)
}

func TestAGetCountsWhatItRecalledBeforeATakeover(t *testing.T) {
	for name, c := range map[string]struct {
		source, shows string
		opts          get.Options
	}{
		"in a unit":                 {source: "/src", shows: "src/d1/3"},
		"in a unit that overwrites": {source: "/src", shows: "src/d1/3", opts: get.Options{Overwrite: true, Touch: true}},
		"after a shared file":       {source: "/src", shows: "src/large"},
		"after its other name":      {source: "/src", shows: "src/d0/twin"},
		"in a job of one step":      {source: "/src/d1/3", shows: "3"},
		"in the plan":               {source: "/src/d1/3", shows: "src", opts: get.Options{Selection: selection.Selection{Parents: true}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := archivetest.NewForTakeover(t)
			s.Put("src")
			for _, dest := range []string{"job", "call"} {
				if c.source == "/src" { // one file really is there already
					s.Get("/src/d0/0", dest+"/src/d0", get.Options{})
				}
			}
			job := takeOver(s, jobs.Transfer{Sources: []string{c.source}, Dest: s.At("job"), Get: &c.opts}, func() bool {
				_, err := os.Lstat(s.At("job/" + c.shows))
				return !errors.Is(err, os.ErrNotExist)
			})
			if want := s.Get(c.source, "call", c.opts); job.Summary != want {
				t.Errorf("the job counts %+v, and the command %+v", job.Summary, want)
			}
			if !c.opts.Touch {
				treetest.Same(t, s.At("call/"+c.shows), s.At("job/"+c.shows))
			}
		})
	}
}

func TestAPutCountsWhatItStoredBeforeATakeover(t *testing.T) {
	for _, shows := range []string{"/job/src", "/job/src/d1/3", "/job/src/large", "/job/src/d0/twin"} {
		t.Run("after "+shows, func(t *testing.T) {
			t.Parallel()
			s := archivetest.NewForTakeover(t)
			job := takeOver(s, jobs.Transfer{Sources: []string{s.At("src")}, Dest: "/job", Put: new(put.Options)}, func() bool {
				_, err := list.Stat(t.Context(), s.Handle, shows)
				return !errors.Is(err, os.ErrNotExist)
			})
			if want, err := put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/call", put.Options{}); err != nil || job.Summary != want {
				t.Errorf("the job counts %+v, and the command %+v, %v", job.Summary, want, err)
			}
		})
	}
}
