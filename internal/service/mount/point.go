package mount

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/host/mounts"
)

// point is a mount point.
type point struct {
	path string
	// device is that of the mount which belongs to this process.
	device string
}

// preparePoint makes sure that a directory can be mounted on. It clears away a mount whose process has been killed.
func preparePoint(ctx context.Context, dir string) (*point, error) {
	p := &point{path: mounts.RealPath(dir)}
	if device, kind := mounts.At(p.path); kind == "fuse."+subtype {
		// A stat can be answered from the kernel's cache, but a statfs cannot.
		if err := unix.Statfs(p.path, new(unix.Statfs_t)); !errors.Is(err, unix.ENOTCONN) {
			return nil, fault.Errorf(fault.Invalid, "an archive is already mounted on %s", p.path)
		}
		p.device = device
		if err := p.detach(ctx); err != nil {
			return nil, fmt.Errorf("%s has a dead mount, which cannot be cleared: %w", p.path, err)
		}
	}
	f, err := os.OpenFile(p.path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fault.Errorf(fault.Invalid, "the mount point: %w", err)
	}
	defer f.Close()
	// A mount would hide the files, which could even be the archive's own.
	if names, err := f.Readdirnames(1); len(names) > 0 {
		return nil, fault.Errorf(fault.Invalid, "the mount point %s is not empty: it has %s", p.path, names[0])
	} else if !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("the mount point: %w", err)
	}
	return p, nil
}

func (p *point) noteMounted() { p.device, _ = mounts.At(p.path) }

// detach unmounts without waiting for open files. It leaves alone a mount that has taken the place of this one.
func (p *point) detach(ctx context.Context) error {
	if device, _ := mounts.At(p.path); device != p.device {
		return nil
	}
	err := unix.Unmount(p.path, unix.MNT_DETACH)
	if !errors.Is(err, unix.EPERM) {
		return err
	}
	if said, err := exec.CommandContext(ctx, fusermount(), "-u", "-z", p.path).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, bytes.TrimSpace(said))
	}
	return nil
}

// fusermount returns the name of the program that mounts for users other than root, or "" if there is none.
func fusermount() string {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if _, err := exec.LookPath(name); err == nil {
			return name
		}
	}
	return ""
}

// explainRefusal names the likely cause of a failure to mount. go-fuse tries the system call first, and keeps only fusermount's exit code.
func explainRefusal(dir string, shared bool, err error) error {
	switch deviceErr := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); {
	case errors.Is(deviceErr, fs.ErrNotExist):
		return fmt.Errorf("cannot mount on %s: this host has no /dev/fuse", dir)
	case deviceErr != nil:
		return fault.Errorf(fault.Denied, "cannot mount on %s: /dev/fuse: %w", dir, deviceErr)
	case fusermount() == "":
		return fault.Errorf(fault.Denied, "cannot mount on %s: that needs root, or fusermount3 from the package fuse3", dir)
	case shared && os.Geteuid() != 0:
		return fault.Errorf(fault.Denied, "cannot mount on %s: --allow-other needs root, or user_allow_other in /etc/fuse.conf", dir)
	}
	return fmt.Errorf("cannot mount on %s: %s", dir, strings.TrimSpace(err.Error()))
}
