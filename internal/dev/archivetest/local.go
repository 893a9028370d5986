package archivetest

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
)

// At returns the path of a name in the site's directory.
func (s *Site) At(name string) string { return filepath.Join(s.Dir, name) }

// Write makes a local file of random bytes that depend on its name and size.
func (s *Site) Write(name string, size int) []byte {
	data := treetest.Bytes(name, size+size%7)[size%7:]
	treetest.Write(s.T, s.At(name), data)
	return data
}

// Read returns the contents of a local file.
func (s *Site) Read(name string) []byte {
	s.T.Helper()
	data, err := os.ReadFile(s.At(name))
	treetest.Must(s.T, err)
	return data
}

// LocalFiles returns the relative paths of the files below a local directory. It leaves out directories, and the notes on the disks.
func (s *Site) LocalFiles(dir string) (names []string) {
	treetest.Must(s.T, filepath.WalkDir(s.At(dir), func(path string, d fs.DirEntry, err error) error {
		isNote := strings.HasPrefix(dir, "archive") && strings.HasPrefix(filepath.Base(path), "note.")
		if err == nil && !d.IsDir() && !isNote {
			names = append(names, strings.TrimPrefix(path, s.At(dir)+"/"))
		}
		return err
	}))
	return names
}

// Forge changes a file's first byte, and sets its mtime back.
func (s *Site) Forge(name string) {
	info, err := os.Stat(s.At(name))
	treetest.Must(s.T, err)
	data := s.Read(name)
	data[0]++
	treetest.Write(s.T, s.At(name), data)
	treetest.Must(s.T, os.Chtimes(s.At(name), info.ModTime(), info.ModTime()))
}

// Mount mounts a file system with the given quirks at the local name pfs. Its files are kept in the local directory back.
func (s *Site) Mount(quirks quirkfs.Quirks) *quirkfs.FS {
	return quirkfs.Mount(s.T, s.At("back"), s.At("pfs"), quirks)
}

// Overwrite writes data at an offset of a local file.
func (s *Site) Overwrite(name string, offset int64, data []byte) {
	s.T.Helper()
	f, err := os.OpenFile(s.At(name), os.O_WRONLY, 0)
	treetest.Must(s.T, err)
	_, err = f.WriteAt(data, offset)
	treetest.Must(s.T, errors.Join(err, f.Sync(), f.Close()))
}
