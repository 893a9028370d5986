package localfs

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"nlda/internal/catalog"
	"nlda/internal/host/posix"
)

const (
	asidePrefix = ".fta-removing."
	tokenLength = 12
)

func newToken() string { return strings.ToLower(rand.Text()[:tokenLength]) }

// AsideName returns a name for a file while RemoveUnchanged takes its last look at it. Each is new, so that two processes that remove the
// same file cannot take each other's.
func AsideName(name string) string {
	stem := asidePrefix + newToken()
	if len(stem)+1+len(name) > catalog.MaxName { // if this is left behind, it is a file like any other
		return stem
	}
	return stem + "." + name
}

// NameBeforeAside is the reverse of AsideName.
func NameBeforeAside(name string) (own string, isAside bool) {
	rest, isAside := strings.CutPrefix(name, asidePrefix)
	token, own, _ := strings.Cut(rest, ".")
	if !isAside || len(token) != tokenLength || catalog.CheckName(own) != nil {
		return name, false
	}
	return own, true
}

var (
	errWriter  = errors.New("a process has it open for writing")
	errChanged = errors.New("it has changed")
)

// RemoveUnchanged removes a file, unless it is no longer as st says, or a process on this host is known to have it open for writing.
//
// No call removes a name only if it leads to a certain file. So the file is first set aside under another name, where no writer will
// open or replace it, and is checked there. That moves its ctime, which the caller must therefore have checked just before. If the
// process ends in between, the file stays aside, and can be passed in again under that name.
func RemoveUnchanged(dir posix.Dir, name string, st posix.Stat) error {
	own, isAside := NameBeforeAside(name)
	aside := name
	if !isAside {
		aside = AsideName(name)
		// The rename must be one step, which on NFS and Lustre it is only if it may replace.
		if err := dir.Rename(name, aside, true); err != nil {
			return err
		}
	}
	err := checkAside(dir, aside, st)
	if err == nil {
		err = dir.Remove(aside)
	}
	if err == nil {
		return nil
	}
	return PutBack(dir, aside, own, err)
}

// PutBack gives a file that has been set aside its own name again or, if that is taken, another that a put will store. It returns why,
// and adds to that where the file is, unless it has its name.
func PutBack(dir posix.Dir, aside, own string, why error) error {
	err := dir.Rename(aside, own, false)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return why
	}
	suffix := ".fta-" + newToken()
	if other := own[:min(len(own), catalog.MaxName-len(suffix))] + suffix; dir.Rename(aside, other, false) == nil {
		aside = other
	}
	return fmt.Errorf("%w; it could not get its name back (%w), and is now called %s", why, posix.Cause(err), aside)
}

func checkAside(dir posix.Dir, name string, st posix.Stat) error {
	// A writer is looked for first, since one that has closed the file by then shows in the stat.
	if st.Type() == posix.TypeFile {
		file, err := dir.Open(name)
		if err != nil {
			return err
		}
		writing := file.HasWriter()
		if file.Release(); writing { // NFS cannot remove a file that is open
			return errWriter
		}
	}
	now, err := dir.Lstat(name)
	if st.Restless = true; err == nil && (!st.Same(now) || now.Mode != st.Mode) {
		return errChanged
	}
	return err
}
