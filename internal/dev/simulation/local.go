package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
)

// noise is what files are cut from.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // which never fails
	return data
})

// Some of the files that are large enough have a hole here.
const holeStart, holeEnd = 4096, 12288

func hasHole(f model.File) bool { return f > holeEnd && f%5 == 0 }

// contentsOf returns a regular file's bytes, which the caller must not change.
func contentsOf(f model.File) []byte {
	data := noise()[f%65521:][:f]
	if hasHole(f) {
		data = bytes.Clone(data)
		clear(data[holeStart:holeEnd])
	}
	return data
}

// identify returns the file that has some contents.
func identify(p string, data []byte) (model.File, error) {
	f := model.File(len(data))
	if !bytes.Equal(data, contentsOf(f)) {
		return f, fmt.Errorf("corrupt: %s has %d bytes that were never put", p, len(data))
	}
	return f, nil
}

// holdingOf returns what a file is, given its mode and its size or, if it is a symbolic link, its target.
func holdingOf(mode uint32, size int64, target string) model.Holding {
	if target != "" {
		number, _ := strconv.Atoi(target) // zero is no link that was put
		return model.Holding{File: model.File(number)}
	}
	return model.Holding{File: model.File(size), Private: mode&0o004 == 0}
}

// sourceDir makes the step's local files, if they do not exist yet, and returns their directory.
func (c *command) sourceDir() (dir string) {
	number := strconv.Itoa(c.N)
	if c.Copy || c.Remove {
		number += "-" + strconv.Itoa(c.ID)
	}
	dir = filepath.Join(c.Dir, "from", number, path.Base(c.Path))
	var err error
	c.locked(func() {
		if _, missing := os.Stat(dir); missing == nil {
			return
		}
		err = os.MkdirAll(dir, 0o700)
		for _, step := range c.plan.Steps {
			if (step.Op == plan.Put || step.Op == plan.Verify) && step.N == c.N {
				err = errors.Join(err, makeFiles(dir, step.Files))
			}
		}
		err = errors.Join(err, os.Chmod(dir, 0o777), fixTime(dir))
	})
	if err != nil {
		c.fail(fmt.Errorf("setup: %w", err))
	}
	return dir
}

func fixTime(p string) error { return unix.Lutimes(p, make([]unix.Timeval, 2)) }

func makeFiles(dir string, files []plan.Local) error {
	made := map[model.File]string{}
	for _, f := range files {
		p := filepath.Join(dir, f.Name)
		var err error
		switch {
		case made[f.File] != "":
			err = os.Link(made[f.File], p)
		case f.File.IsLink():
			err = os.Symlink(strconv.Itoa(int(f.File)), p)
		default:
			err = makeFile(p, f)
		}
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		} else if err := fixTime(p); err != nil {
			return err
		}
		made[f.File] = p
	}
	return nil
}

func makeFile(p string, f plan.Local) error {
	out, err := os.OpenFile(p, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	data, from := contentsOf(f.File), 0
	if hasHole(f.File) {
		_, err = out.Write(data[:holeStart])
		from = holeEnd
	}
	if err == nil {
		_, err = out.WriteAt(data[from:], int64(from))
	}
	if err == nil && !f.Private {
		err = out.Chmod(0o644)
	}
	return errors.Join(err, out.Close())
}

// readLocal returns what a get has left at a local path.
func readLocal(p string) (model.Holding, error) {
	info, err := os.Lstat(p)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return model.Nothing, nil
	case err != nil:
		return model.Nothing, err
	case info.Mode()&fs.ModeSymlink != 0:
		target, err := os.Readlink(p)
		return holdingOf(0, 0, target), err
	}
	data, err := os.ReadFile(p)
	if err == nil {
		_, err = identify(p, data)
	}
	return holdingOf(uint32(info.Mode()), info.Size(), ""), err
}
