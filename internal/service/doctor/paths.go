package doctor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/host/posix"
)

// hangTimeout is longer than a daemon with the default lease takes to find that a file system hangs.
const hangTimeout = time.Minute

// reach asks each daemon about each path. Any daemon that cannot use a path is a failure, although commands would pass over it.
func (c *checker) reach(ctx context.Context) {
	addresses := c.daemonAddresses()
	for _, path := range c.paths {
		if len(addresses) == 0 {
			c.fail("there is no daemon to ask about "+path, "name the daemons with --server")
			continue
		}
		dir, err := identify(ctx, path)
		if err != nil {
			c.fail(fmt.Sprintf("%s, on this host: %s", path, err), "name a directory that you can use here")
			continue
		}
		errs := make([]error, len(addresses))
		parallel.For(len(addresses), len(addresses), func(i int) { errs[i] = c.askAbout(ctx, addresses[i], dir) })
		for i, err := range errs {
			switch {
			case err == nil:
				c.ok("%s sees the same directory at %s", addresses[i], path)
			case errors.Is(err, fault.Unavailable):
				c.fail(fmt.Sprintf("%s: %s", path, err), "check that daemon, and the file system's client on its host; until then other daemons do the work")
			default:
				c.fail(fmt.Sprintf("%s: %s", path, err), "mount the file system at the same path on that host, with the same users; until then other daemons do the work")
			}
		}
	}
}

// identify looks at a directory on this host, whose own file system may hang too.
func identify(ctx context.Context, path string) (posix.DirIdentity, error) {
	var dir posix.DirIdentity
	ended := make(chan error, 1)
	go func() {
		var err error
		dir, err = posix.Self.Identify(path)
		ended <- err
	}()
	select {
	case err := <-ended:
		return dir, err
	case <-ctx.Done():
	case <-time.After(answerTimeout):
	}
	return posix.DirIdentity{}, errors.New("its file system does not answer")
}

func (c *checker) askAbout(ctx context.Context, address string, dir posix.DirIdentity) error {
	ctx, cancel := context.WithTimeout(ctx, hangTimeout)
	defer cancel()
	daemon, err := c.dial(ctx, address)
	if err == nil {
		defer daemon.Close()
		err = daemon.CheckDirectory(ctx, dir)
	}
	if err != nil && ctx.Err() != nil {
		return fault.Errorf(fault.Unavailable, "daemon %s has not answered in %s", address, hangTimeout)
	}
	return err
}
