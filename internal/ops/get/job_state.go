package get

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/pathname"
	"nlda/internal/core/recall"
	"nlda/internal/core/tree"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// jobState is what a get knows of the other steps of its job. It is nil for a get that is not part of a job.
//
// A unit of whole files gives them their names, and leaves a receipt for each, so that the last step need not compare them. The
// units of a large file all write to one temporary file, called a staged file, which the last step renames.
type jobState struct {
	// known holds receipts and intents by digest, and staged files both by stageKey and by name.
	known *spill.Map
	// mu guards known, and the intents for directories.
	mu sync.Mutex
	// receipts are the receipts that this step has made.
	receipts  []jobstore.Receipt
	anyStaged bool
}

type stagedFile struct {
	Temp string
	// The file is correct up to the offset End. Bytes is how much data was written to get there.
	End, Bytes int64
	// Exposed says that a daemon whose step was taken over may still have the file open. Ready says that the file has been checked,
	// and replaced by a copy if it was exposed.
	Exposed, Ready bool
}

func newJobState() *jobState { return &jobState{known: spill.NewMap(spill.Budget)} }

func (js *jobState) close() { js.known.Close() }

// loadAs reads a value that storeAs has stored. It ignores errors, since a missing value only causes extra work.
func loadAs[T stagedFile | jobstore.Receipt](js *jobState, key string) (value T, found bool) {
	if js == nil {
		return value, false
	}
	js.mu.Lock()
	data, _ := js.known.Get(key)
	js.mu.Unlock()
	return value, data != nil && cbor.Unmarshal(data, &value) == nil
}

func storeAs[T stagedFile | jobstore.Receipt](js *jobState, key string, value T) error {
	data, err := cbor.Marshal(value)
	if err != nil {
		return err
	}
	js.mu.Lock()
	defer js.mu.Unlock()
	return js.known.Put(key, data)
}

func stageKey(local string, e *catalog.Entry) string { return string(e.Version[:]) + local }

func (js *jobState) stagedFor(f tree.Planned) stagedFile {
	s, _ := loadAs[stagedFile](js, stageKey(f.Local, f.Entry))
	return s
}

func digestOf(local string, version catalog.Version, st posix.Stat) [16]byte {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %x %d %d", local, version, st.Inode.Number, st.CTime.UnixNano()))
	return [16]byte(sum[:])
}

// receiptFor returns the receipt for a local file, if it has one and has not been touched since.
func (js *jobState) receiptFor(f tree.Planned, st posix.Stat) *jobstore.Receipt {
	if js == nil {
		return nil
	}
	return js.receiptBy(digestOf(f.Local, f.Entry.Version, st))
}

func (js *jobState) receiptBy(digest [16]byte) *jobstore.Receipt {
	if r, found := loadAs[jobstore.Receipt](js, string(digest[:])); found {
		return &r
	}
	return nil
}

// unsupportedMark starts the problem in a receipt if that is only a warning.
const unsupportedMark = "the file system cannot hold "

func (t *fileTask) receiptAs(digest [16]byte) jobstore.Receipt {
	r := jobstore.Receipt{Digest: digest, Skipped: t.wasThere(), Bytes: t.moved}
	if t.attrErr != nil {
		r.Problem = strings.ToValidUTF8(t.attrErr.Error(), "?")
	} else if t.unsupported != "" {
		r.Problem = unsupportedMark + t.unsupported
	}
	return r
}

func (js *jobState) rememberAll(receipts []jobstore.Receipt) error {
	for _, r := range receipts {
		if err := storeAs(js, string(r.Digest[:]), r); err != nil {
			return err
		}
	}
	return nil
}

// madeDir reports whether a directory is new, or was when the job was planned.
func (js *jobState) madeDir(local string, now bool) bool {
	if js == nil {
		return now
	}
	digest := intentDigest(local, catalog.Version{})
	if now {
		js.receipts = append(js.receipts, jobstore.Receipt{Digest: digest})
	}
	return now || js.receiptBy(digest) != nil
}

func jobPrefix(id catalog.JobID) string { return prefixOf(id[:]) }

// jobJournal returns a journal that has no file, since a job keeps its progress in the catalog. All steps use the same name prefix,
// so that the last step can remove the temporary files of the others.
func (g *getter) jobJournal() *journal {
	j := &journal{root: g.root.Dir, prefix: jobPrefix(g.job.JobID())}
	if g.role == units.Finishing {
		j.stalePrefixes = []string{j.prefix}
	}
	rand.Read(j.salt.Digest[:])
	j.spare = func(name string) bool {
		_, staged := loadAs[stagedFile](g.steps, name)
		return staged
	}
	return j
}

// readJobState reads what the job's units have done.
func (g *getter) readJobState(ctx context.Context) error {
	if err := g.readIntents(ctx); err != nil {
		return err
	}
	return g.job.EachUnit(ctx, func(index int64, u *jobstore.Unit) error {
		if err := g.steps.rememberAll(u.Receipts); err != nil {
			return err
		}
		r := u.Range
		if r == nil {
			return nil
		}
		key := stageKey(r.File.Local, r.File.Entry)
		s, _ := loadAs[stagedFile](g.steps, key)
		if s.Temp != r.Temp {
			s = stagedFile{Temp: r.Temp}
		}
		if u.Done && r.Start == s.End {
			s.End, s.Bytes = r.End, s.Bytes+u.Bytes
		}
		s.Exposed = s.Exposed || g.job.UnitTakenOver(index) || g.job.AllTakenOver()
		g.steps.anyStaged = true
		return errors.Join(storeAs(g.steps, key, s), storeAs(g.steps, r.Temp, stagedFile{}))
	})
}

// checkStaged checks each staged file, and marks it as ready. A file that fails the check is recalled from the start.
func (g *getter) checkStaged(ctx context.Context) error {
	if g.steps == nil || !g.steps.anyStaged {
		return nil
	}
	for f, err := range g.files.All() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if s := g.steps.stagedFor(f); s.End > 0 {
			s.Ready = g.replaceIfExposed(ctx, f, s) == nil
			if err := storeAs(g.steps, stageKey(f.Local, f.Entry), s); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// openStaged opens a staged file. It refuses one that has been truncated, since writing a later range would hide the loss.
func openStaged(dir posix.Dir, name string, e *catalog.Entry) (posix.File, error) {
	file, err := dir.ReopenShared(name)
	if err != nil {
		return file, err
	}
	st, err := file.Stat()
	if err == nil && st.Size != e.Size {
		err = errors.New("its temporary file has been cut short")
	}
	if err != nil {
		file.Release()
	}
	return file, err
}

// replaceIfExposed checks a staged file and, if it is exposed, replaces it with a copy. A frozen daemon that wakes up finishes the
// write that it was in, and nothing can prevent that. With the copy in place, that write cannot reach the file that the user gets.
func (g *getter) replaceIfExposed(ctx context.Context, f tree.Planned, s stagedFile) error {
	dir, err := g.root.Cursor.Dir(pathname.Parent(f.Local))
	if err != nil {
		return err
	}
	old, err := openStaged(dir, s.Temp, f.Entry)
	if err != nil {
		return err
	}
	defer old.Release()
	if !s.Exposed {
		return nil
	}
	t := &fileTask{File: recall.File{Planned: f}, getter: g, temp: g.journal.prefix + "copy-" + g.job.Token().String() + tempSuffix}
	err = t.open(g.root.Cursor)
	if t.file != nil {
		if err == nil {
			err = t.file.CopyFrom(ctx, old, s.End)
		}
		syncErr := t.file.Sync()
		closeErr := t.file.Close()
		writeCheckErr := g.archive.CheckMayWrite()
		err = cmp.Or(err, syncErr, closeErr, writeCheckErr)
	}
	if err == nil {
		err = dir.Rename(t.temp, s.Temp, true)
	}
	t.discard(g.root.Cursor)
	return err
}

// dropStaged removes the staged files that have not been given their names.
func (g *getter) dropStaged(ctx context.Context) error {
	if err := g.archive.CheckMayWrite(); err != nil || !g.steps.anyStaged {
		return err
	}
	return g.job.EachUnit(ctx, func(_ int64, u *jobstore.Unit) error {
		if r := u.Range; r != nil && r.Start == 0 {
			(&fileTask{File: recall.File{Planned: plannedOf(r.File)}, getter: g, temp: r.Temp}).discard(g.root.Cursor)
		}
		return nil
	})
}
