package mount

import (
	"context"
	"path"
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
	// early has, by name, the results of the opens that have begun. They are all in one level.
	early map[string]<-chan *opened
	rest  *time.Timer
}

// level is a directory, and the subdirectories in its first page that have not been opened yet.
type level struct {
	name    string
	pending []string
}

// step notes that a thread opens a directory. If the thread follows the listing, step begins to open those that come next. It returns the
// result of such an open for this one, or nil.
func (s *server) step(thread uint32, name string) <-chan *opened {
	s.walks.mu.Lock()
	defer s.walks.mu.Unlock()
	w := s.walks.byThread[thread]
	if w == nil {
		return nil
	}
	for len(w.levels) > 0 && (w.levels[len(w.levels)-1].name != path.Dir(name) || name == ".") {
		w.levels = w.levels[:len(w.levels)-1]
	}
	result := w.early[name]
	delete(w.early, name)
	var next []string
	if len(w.levels) > 0 {
		if in := &w.levels[len(w.levels)-1]; len(in.pending) > 0 && in.pending[0] == name {
			in.pending = in.pending[1:]
			next = in.pending[:min(len(in.pending), dirsAhead)]
		}
	}
	wanted := map[string]<-chan *opened{}
	for _, name := range next {
		if wanted[name] = w.early[name]; wanted[name] == nil {
			wanted[name] = s.openEarly(name)
		}
		delete(w.early, name)
	}
	w.replaceEarly(wanted)
	return result
}

// openEarly gives nil if the open fails. The thread's own open then finds out why.
func (s *server) openEarly(name string) <-chan *opened {
	result := make(chan *opened, 1)
	go func() {
		defer close(result)
		at := time.Now()
		if file, err := s.fs.OpenEntry(context.Background(), name); err == nil {
			result <- &opened{file, name, at}
		}
	}()
	return result
}

func discard(result <-chan *opened) {
	if o := <-result; o != nil {
		_ = o.file.Close() // it has not been used
	}
}

func (w *walk) replaceEarly(with map[string]<-chan *opened) {
	for _, unused := range w.early {
		go discard(unused)
	}
	w.early = with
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
		w.replaceEarly(nil)
	}
}
