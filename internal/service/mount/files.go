package mount

import (
	"context"
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
)

// errUnreadable marks any failure of an open file, so that it is logged and is EIO.
var errUnreadable = errors.New("it cannot be read")

// opened is a file that a call has opened by a name. The call began at a time.
type opened struct {
	file *fta.File
	name string
	at   time.Time
}

func (s *server) openNow(ctx context.Context, name string) (*opened, error) {
	at := time.Now()
	file, err := s.fs.OpenEntry(ctx, name)
	if err != nil {
		return nil, err
	}
	return &opened{file, name, at}, nil
}

// open opens a node's file or directory. It always asks the archive for a file, which so is opened in the version that is there now.
func (s *server) open(ctx context.Context, caller fuse.Caller, n *node, isDir bool) (*opened, error) {
	o := s.retries.take(caller.Pid, n.path)
	isRetry := o != nil
	if !isRetry && isDir {
		o = s.openedEarly(ctx, caller.Pid, n.path)
	}
	if o == nil {
		var err error
		if o, err = s.openNow(ctx, n.path); isMissing(err) {
			return nil, fta.ErrStale // so that the kernel drops the name
		} else if err != nil {
			return nil, err
		}
	}
	trail := o.file.Trail()
	switch err := s.accept(caller, n, posix.Read, trail, o.at); {
	case err == nil:
		return o, nil
	case errors.Is(err, fta.ErrStale) && !isRetry && n.parent.isOn(trail):
		s.retries.keep(caller.Pid, o)
		return nil, err
	default:
		return nil, errors.Join(err, o.file.Close())
	}
}

func (s *server) Open(interrupted <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return s.answer("open", interrupted, &in.InHeader, func(ctx context.Context, n *node, _ seen) error {
		if in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY { // root has remounted it for writing
			return refusal(syscall.EROFS)
		}
		o, err := s.open(ctx, in.Caller, n, false)
		if err != nil {
			return err
		}
		number, err := s.files.add(o.file, in.Uid, sizeOf(o.file.Trail()...))
		if err != nil {
			return errors.Join(err, o.file.Close())
		} else if err := s.nodes.countOpens(n.id, 1); err != nil {
			return errors.Join(err, s.files.remove(number).Close())
		}
		// A node's data never changes, so its pages stay good.
		*out = fuse.OpenOut{Fh: number, OpenFlags: fuse.FOPEN_KEEP_CACHE}
		return nil
	})
}

func (s *server) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	buf = buf[:in.Size]
	status := s.answer("read", interrupted, &in.InHeader, func(ctx context.Context, _ *node, _ seen) error {
		n, err := s.files.get(in.Fh).ReadAtContext(ctx, buf, int64(in.Offset))
		if err == io.EOF { //nolint:errorlint // an error that only wraps it is a failure
			buf, err = buf[:n], nil
		}
		return fault.Mark(errUnreadable, err)
	})
	if status != fuse.OK { // the kernel would take a short answer for the end of the file
		return nil, status
	}
	return fuse.ReadResultData(buf), fuse.OK
}

// Lseek is sent only for SEEK_DATA and SEEK_HOLE.
func (s *server) Lseek(interrupted <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return s.answer("lseek", interrupted, &in.InHeader, func(ctx context.Context, _ *node, now seen) error {
		file, size := s.files.get(in.Fh), now.info.Size
		if in.Offset >= uint64(size) {
			return refusal(syscall.ENXIO)
		}
		next := file.NextHole
		if in.Whence == unix.SEEK_DATA {
			next = file.NextData
		}
		found, err := next(ctx, int64(in.Offset))
		if err == nil && in.Whence == unix.SEEK_DATA && found == size {
			return refusal(syscall.ENXIO)
		}
		out.Offset = uint64(found)
		return fault.Mark(errUnreadable, err)
	})
}

// Flush tells the kernel not to send it again.
func (*server) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (s *server) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	_ = s.files.remove(in.Fh).Close()     // nothing was written
	_ = s.nodes.countOpens(in.NodeId, -1) // the kernel may have forgotten the node first
}
