package mount

import (
	"context"
	"errors"
	"path"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"nlda/fta"
	"nlda/internal/host/posix"
)

func (s *server) Lookup(interrupted <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return s.answer("lookup", interrupted, h, func(ctx context.Context, dir *node, _ seen) error {
		if len(name) > unix.NAME_MAX {
			return refusal(syscall.ENAMETOOLONG)
		}
		name := path.Join(dir.path, name)
		trail, at, err := s.trailFor(ctx, h.Pid, name)
		if len(trail) == 0 && isMissing(err) { // the archive could not hold such a path
			return refusal(syscall.ENOENT)
		} else if err != nil && !isMissing(err) {
			return err
		}
		if err := s.accept(h.Caller, dir, posix.Search, trail, at); err != nil {
			return err
		}
		*out = fuse.EntryOut{}
		if len(trail) == dir.depth+1 {
			out.SetEntryTimeout(seen{at: at}.remaining()) // with no id, it says that there is no such name
		} else {
			s.enter(dir, seen{&trail[dir.depth+1], at}, out)
		}
		return nil
	})
}

// trailFor returns the trail to a name for a thread, and when its call began.
func (s *server) trailFor(ctx context.Context, thread uint32, name string) (_ []fta.Info, at time.Time, _ error) {
	if kept := s.retries.peek(thread, name); kept != nil {
		return kept.file.Trail(), kept.at, nil
	}
	at = time.Now()
	trail, err := s.fs.Trail(ctx, name)
	return trail, at, err
}

// enter gives the kernel a node for a file in a directory.
func (s *server) enter(dir *node, file seen, out *fuse.EntryOut) {
	out.NodeId, file = s.nodes.enter(dir, file)
	out.Attr = attrOf(file.info)
	out.SetEntryTimeout(file.remaining())
	out.SetAttrTimeout(file.remaining())
}

func (s *server) Forget(id, lookups uint64) { s.nodes.forget(id, lookups) }

func (s *server) GetAttr(interrupted <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return s.answer("getattr", interrupted, &in.InHeader, func(ctx context.Context, n *node, now seen) error {
		if now.remaining() == 0 {
			if n.parent == nil { // df and ls -l look at the mount point itself, and must not hang with the archive
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, spaceWait)
				defer cancel()
			}
			err := s.refresh(ctx, n)
			if err == nil {
				_, now, err = s.nodes.get(n.id)
			} else if s.nodes.isOpen(n) || errors.Is(ctx.Err(), context.DeadlineExceeded) { // an open file outlasts its name
				err = nil
			}
			if err != nil {
				return err
			}
		}
		out.Attr = attrOf(now.info)
		out.SetTimeout(now.remaining())
		return nil
	})
}

func (s *server) refresh(ctx context.Context, n *node) error {
	at := time.Now()
	trail, err := s.fs.Trail(ctx, n.path)
	if err != nil && !isMissing(err) {
		return err
	}
	return s.accept(fuse.Caller{}, n, justAttrs, trail, at)
}
