package mount

import (
	"context"
	"path"
	"slices"
	"sync"
	"time"

	"nlda/fta"
)

const (
	// dirsAhead is how many directories are opened ahead of one walk, and maxWalks how many walks are followed at once.
	dirsAhead, maxWalks = 4, 16
	// A walk that has rested for walkRest is forgotten, and a directory that was opened longer ago than that is not used.
	walkRest = validity / 2
)

// walks hides the archive's latency from threads that walk a tree in the order of its listings, as find, du and tar do. It opens the next
// directories before they are asked for. Only the walking thread gets them, so any other sees the newest state.
type walks struct {
	mu       sync.Mutex
	byThread map[uint32]*walk
}

type walk struct {
	// levels has the directories that the thread is in, outermost first.
	levels []level
	rest   *time.Timer
}

// level is a directory that a walk is in.
type level struct {
	name string
	// pending has the subdirectories in its first page that the thread has not opened yet. early has the results for the first of them.
	pending []string
	early   []<-chan *opened
}

// leaveAllBut leaves the directories below the first that many.
func (w *walk) leaveAllBut(kept int) {
	for _, left := range w.levels[kept:] {
		for _, unused := range left.early {
			go discard(unused)
		}
	}
	w.levels = slices.Delete(w.levels, kept, len(w.levels))
}

// step notes that a thread opens a directory. If the thread follows the listing, step begins to open those that come next. It returns the
// result of such an open for this one, or nil.
func (s *server) step(thread uint32, name string) (result <-chan *opened) {
	s.walks.mu.Lock()
	defer s.walks.mu.Unlock()
	w := s.walks.byThread[thread]
	if w == nil {
		return nil
	}
	parent := slices.IndexFunc(w.levels, func(l level) bool { return l.name == path.Dir(name) && l.name != name })
	w.leaveAllBut(parent + 1)
	if parent < 0 {
		return nil
	}
	in := &w.levels[parent]
	if len(in.pending) == 0 || in.pending[0] != name {
		return nil
	}
	in.pending = in.pending[1:]
	if len(in.early) > 0 {
		result, in.early = in.early[0], in.early[1:]
	}
	for len(in.early) < min(len(in.pending), dirsAhead) {
		in.early = append(in.early, s.openEarly(in.pending[len(in.early)]))
	}
	return result
}

// openEarly gives nil if the open fails. The thread's own open then finds out why.
func (s *server) openEarly(name string) <-chan *opened {
	result := make(chan *opened, 1)
	go func() {
		defer close(result)
		if o, err := s.openNow(context.Background(), name); err == nil {
			result <- o
		}
	}()
	return result
}

func discard(result <-chan *opened) {
	if o := <-result; o != nil {
		_ = o.file.Close() // it has not been used
	}
}

// openedEarly returns the directory that a thread opens now, if that has been opened for it a moment ago, and otherwise nil.
func (s *server) openedEarly(ctx context.Context, thread uint32, name string) *opened {
	result := s.step(thread, name)
	if result == nil {
		return nil
	}
	select {
	case o := <-result:
		if o == nil || time.Since(o.at) < walkRest {
			return o
		}
		_ = o.file.Close() // it has not been used
	case <-ctx.Done():
		go discard(result)
	}
	return nil
}

// entered notes the first page of a directory that a thread has opened.
func (all *walks) entered(thread uint32, name string, page []fta.Info) {
	in := level{name: name}
	for i := range page {
		if page[i].Type == fta.TypeDir {
			in.pending = append(in.pending, path.Join(name, path.Base(page[i].Path)))
		}
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	w := all.byThread[thread]
	if w == nil {
		if thread == 0 || len(in.pending) == 0 || len(all.byThread) == maxWalks { // 0 stands for all threads that the mount cannot see
			return
		}
		w = new(walk)
		w.rest = time.AfterFunc(walkRest, func() { all.forget(thread, w) })
		all.byThread[thread] = w
	}
	w.rest.Reset(walkRest)
	w.levels = append(w.levels, in)
}

func (all *walks) forget(thread uint32, w *walk) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byThread[thread] == w {
		delete(all.byThread, thread)
		w.leaveAllBut(0)
	}
}
