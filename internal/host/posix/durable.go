package posix

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := Self.OpenDir(path)
	if err == nil {
		defer dir.Release()
		err = dir.SyncIfAble()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// MkdirAllSync is os.MkdirAll, durable when it returns.
func (a *Agent) MkdirAllSync(path string) error {
	if a != nil {
		return a.do(agentRequest{Op: opMkdirAll, Name: path})
	}
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() {
		return &fs.PathError{Op: "mkdir", Path: path, Err: unix.ENOTDIR}
	}
	parent := parentOf(path)
	if !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := a.MkdirAllSync(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o777); err != nil {
		// Another process may have just made it.
		if info, statErr := os.Stat(path); statErr != nil || !info.IsDir() {
			return err
		}
	}
	return SyncDir(parent)
}

// WriteNewFile durably writes a file that must not exist.
func WriteNewFile(path string, data []byte, perm fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return SyncDir(filepath.Dir(path))
}

// Rewrite durably replaces a small file with what change returns, keeping its mode and, where permitted, its owner.
// Calls for the same file hold a lock in turn, so change can safely read the file's current contents.
func Rewrite(path string, change func() ([]byte, error)) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	const timeout = 30 * time.Second
	for began := time.Now(); errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK); time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > timeout {
			return fmt.Errorf("another process has had %s locked for %s", dir.Name(), timeout)
		}
	}
	var old unix.Stat_t
	if err := unix.Stat(path, &old); err != nil {
		return &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	data, err := change()
	if err != nil {
		return err
	}
	temp := path + ".new"
	_ = os.Remove(temp) // left by a crash
	if err := WriteNewFile(temp, data, 0o600); err != nil {
		return err
	}
	_ = os.Chown(temp, int(old.Uid), int(old.Gid))
	if err = os.Chmod(temp, fs.FileMode(old.Mode).Perm()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return SyncDir(dir.Name())
}

// IsFull reports whether err means that a file system or a quota has no room.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
