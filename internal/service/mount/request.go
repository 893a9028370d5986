package mount

import (
	"context"
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/core/report"
)

// killCheck is how often a request that has been interrupted looks whether its process is being killed.
const killCheck = 200 * time.Millisecond

// refusal is an answer that is no failure of the archive's.
type refusal syscall.Errno

func (r refusal) Error() string { return syscall.Errno(r).Error() }

// answer runs a request on a node that may have to wait for the archive. Any error that it has no errno for is logged, and is EIO.
//
// The kernel interrupts a request for any signal, but few programs expect EINTR from a file. So only a fatal signal ends the wait.
func (s *server) answer(op string, interrupted <-chan struct{}, h *fuse.InHeader, do func(context.Context, *node, seen) error) fuse.Status {
	began, thread := time.Now(), h.Pid
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer time.AfterFunc(killCheck, func() {
		select {
		case <-interrupted:
			for !isBeingKilled(thread) && pace.Sleep(ctx, killCheck) == nil { //nolint:revive // the condition does the work
			}
			cancel()
		case <-ctx.Done():
		}
	}).Stop()

	n, was, err := s.nodes.get(h.NodeId)
	if err == nil {
		err = do(ctx, n, was)
	}
	status := statusOf(err)
	if err != nil && ctx.Err() != nil {
		status = fuse.EINTR
	} else if status == fuse.EIO {
		s.log.failure(op, was.info.Path, h.Uid, err)
	}
	s.counts.add(op, status, time.Since(began))
	return status
}

func statusOf(err error) fuse.Status {
	errno, refused := errors.AsType[refusal](err)
	switch {
	case err == nil:
		return fuse.OK
	case refused:
		return fuse.Status(errno)
	case errors.Is(err, errUnreadable):
		return fuse.EIO
	case errors.Is(err, fta.ErrStale):
		return fuse.Status(syscall.ESTALE)
	case errors.Is(err, report.ErrForbidden):
		return fuse.EACCES
	}
	return fuse.EIO
}

// isMissing reports whether an error says that a name does not exist, and not that some file of the archive's own does not.
func isMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fault.Lost) && !errors.Is(err, fault.Unavailable) && !errors.Is(err, fault.Denied)
}
