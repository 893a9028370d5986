package simulation

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/core/localfs"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
)

// version is what one local name of a put has held at some time. Each has a call of its own in the model, since a file that has been
// removed counts as acknowledged, whatever becomes of the put.
type version struct {
	name string
	model.Holding
	call *model.Call
	// written says that it has come about, and overwritten that the writer has destroyed it.
	written, overwritten bool
}

// removal is a put that removes its sources.
type removal struct {
	*command
	dir      string
	versions []*version
}

// putAndRemove checks that whatever the local files have held is still there, or else is owed by the archive.
func (c *command) putAndRemove(sources []string, dest string, files map[string]model.Holding) error {
	r := &removal{command: c, dir: c.sourceDir()}
	hasWriter := c.Writer.How != "" && steady.Active() // in real time, a put could store a file that is half written
	c.locked(func() {
		for _, p := range slices.Sorted(maps.Keys(files)) {
			r.add(path.Base(p), files[p]).written = true
			if hasWriter && (path.Base(p) == c.Writer.Name || c.Writer.How != plan.ByRename && files[p] == files[path.Join(c.Path, c.Writer.Name)]) {
				r.add(path.Base(p), model.Holding{File: c.Writer.File, Private: c.Writer.Private})
			}
		}
	})
	var writing sync.WaitGroup
	ended := make(chan struct{})
	if hasWriter {
		writing.Go(func() { c.fail(r.write(ended)) })
	}
	err := c.runPut(sources, dest)
	if c.shared {
		c.yield()
	}
	c.attempts.Wait()
	c.linger()
	close(ended)
	writing.Wait()
	c.judge(func() error { return r.settle(err == nil) })
	return c.noLoss(err)
}

func (r *removal) add(name string, h model.Holding) *version {
	v := &version{name: name, Holding: h, call: r.model.Put(r.User, map[string]model.Holding{path.Join(r.Path, name): h}, r.Via != "")}
	r.versions = append(r.versions, v)
	return v
}

// holds reports whether the file of a name has some contents, under that name or one that the put has given it.
func (r *removal) holds(name string, f model.File) bool {
	files, _ := os.ReadDir(r.dir) // which the put may have removed
	return slices.ContainsFunc(files, func(file fs.DirEntry) bool {
		if own, _ := localfs.NameBeforeAside(file.Name()); own != name && !strings.HasPrefix(own, name+".fta-") {
			return false
		}
		h, err := readLocal(filepath.Join(r.dir, file.Name()))
		return err == nil && h != model.Nothing && h.File == f
	})
}

// change makes a change to the local files, and notes which versions it has destroyed and made.
func (r *removal) change(do func() error) (err error) {
	r.locked(func() {
		before := map[*version]bool{}
		for _, v := range r.versions {
			before[v] = r.holds(v.name, v.File)
		}
		err = do()
		for _, v := range r.versions {
			after := r.holds(v.name, v.File)
			v.overwritten, v.written = v.overwritten || before[v] && !after, v.written || after
		}
	})
	return err
}

// write does what the step's writer does, unless the put has ended before its time.
func (r *removal) write(ended <-chan struct{}) error {
	select {
	case <-ended:
		return nil
	case <-time.After(time.Duration(r.Writer.After) * time.Millisecond):
	}
	w, target := r.Writer, filepath.Join(r.dir, r.Writer.Name)
	name := target
	if w.How == plan.ByRename {
		name = r.dir + ".new"
	}
	var file *os.File
	open := func() (err error) {
		if file, err = os.OpenFile(name, os.O_WRONLY, 0); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		w.How = plan.InPlace // so that there never is an empty file
		if file, err = os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o600); err == nil && !w.Private {
			err = file.Chmod(0o644)
		}
		return err
	}
	write := func() error {
		_, err := file.Write(contentsOf(w.File))
		stamp := unix.Timeval{Sec: 1}
		err = errors.Join(err, unix.Futimes(int(file.Fd()), []unix.Timeval{stamp, stamp}))
		if st := new(unix.Stat_t); unix.Fstat(int(file.Fd()), st) == nil && st.Nlink == 0 {
			err = fmt.Errorf("lost: %s was removed while a writer had it open (step %s)", w.Name, r.name)
		}
		if err = errors.Join(err, file.Close()); err == nil && name != target {
			err = os.Rename(name, target)
		}
		return err
	}
	err := r.change(func() error {
		if err := open(); err != nil || w.How == plan.Slowly {
			return err
		}
		return write()
	})
	if err == nil && w.How == plan.Slowly {
		<-ended
		err = r.change(write)
	}
	if errors.Is(err, fs.ErrNotExist) { // the put has removed the directory, and the writer learns of that
		return nil
	}
	return err
}

// settle tells the model what has been acknowledged. The site must be locked.
func (r *removal) settle(succeeded bool) (err error) {
	for _, v := range r.versions {
		remains := r.holds(v.name, v.File)
		switch {
		case v.written && !v.overwritten && !remains:
			v.call.Succeeded()
			r.result.Counts["removed"]++
		case succeeded && remains && r.Writer.How == "" && !r.shared: // or an earlier daemon may just have set it aside
			err = fmt.Errorf("garbage: the put has succeeded, but has not removed %s", v.name)
		}
	}
	for _, v := range r.versions {
		v.call.End(r.shared || r.retried)
	}
	return err
}
