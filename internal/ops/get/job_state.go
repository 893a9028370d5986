package get

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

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

// jobState is what a get knows of the other steps of its job. Nil is a get that is no job.
//
// A unit of whole files gives them their names, and leaves a receipt for each, so that the last step need not compare them.
// The units of a large file write to one temporary file, which is staged until the last step gives it its name.
type jobState struct {
	// known has receipts and intents by digest, and staged files both by stageKey and by name.
	known *spill.Map
	// receipts are those that this step gives.
	receipts  []jobstore.Receipt
	anyStaged bool
}

type stagedFile struct {
	Temp string
	// It is right up to End, which took so many Bytes.
	End, Bytes int64
	// Exposed says that a mover that was given up on may still have it open. Ready says that it has been checked, and is not.
	Exposed, Ready bool
}

func newJobState() *jobState { return &jobState{known: spill.NewMap(spill.Budget)} }

func (g *jobState) close() { g.known.Close() }

// loadAs reads what remember has stored. Not finding it only costs work.
func loadAs[T stagedFile | jobstore.Receipt](g *jobState, key string) (value T, found bool) {
	if g == nil {
		return value, false
	}
	data, _ := g.known.Get(key)
	return value, data != nil && cbor.Unmarshal(data, &value) == nil
}

func storeAs[T stagedFile | jobstore.Receipt](g *jobState, key string, value T) error {
	data, err := cbor.Marshal(value)
	if err != nil {
		return err
	}
	return g.known.Put(key, data)
}

func stageKey(local string, e *catalog.Entry) string { return string(e.Version[:]) + local }

func (g *jobState) stagedFor(f tree.Planned) stagedFile {
	s, _ := loadAs[stagedFile](g, stageKey(f.Local, f.Entry))
	return s
}

func digestOf(local string, version catalog.Version, st posix.Stat) [16]byte {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %x %d %d", local, version, st.Inode.Number, st.CTime.UnixNano()))
	return [16]byte(sum[:])
}

// receiptFor returns the receipt for a local file, if it has one and has not been touched since.
func (g *jobState) receiptFor(f tree.Planned, st posix.Stat) *jobstore.Receipt {
	if g == nil {
		return nil
	}
	return g.receiptBy(digestOf(f.Local, f.Entry.Version, st))
}

func (g *jobState) receiptBy(digest [16]byte) *jobstore.Receipt {
	if r, found := loadAs[jobstore.Receipt](g, string(digest[:])); found {
		return &r
	}
	return nil
}

func (g *getter) giveReceipt(t *fileTask, at *posix.Cursor) {
	dir, err := t.dir(at)
	if err != nil {
		return
	}
	_, name := pathname.Split(t.Local)
	st, err := dir.Lstat(name)
	if err != nil {
		return
	}
	g.steps.receipts = append(g.steps.receipts, t.receiptAs(digestOf(t.Local, t.Entry.Version, st)))
}

func (t *fileTask) receiptAs(digest [16]byte) jobstore.Receipt {
	r := jobstore.Receipt{Digest: digest, Skipped: t.wasThere(), Bytes: t.moved}
	if t.attrErr != nil {
		r.Problem = strings.ToValidUTF8(t.attrErr.Error(), "?")
	}
	return r
}

func (g *jobState) rememberAll(receipts []jobstore.Receipt) error {
	for _, r := range receipts {
		if err := storeAs(g, string(r.Digest[:]), r); err != nil {
			return err
		}
	}
	return nil
}

// madeDir reports whether a directory is new, or was when the job was planned.
func (g *jobState) madeDir(local string, now bool) bool {
	if g == nil {
		return now
	}
	digest := intentDigest(local, catalog.Version{})
	if now {
		g.receipts = append(g.receipts, jobstore.Receipt{Digest: digest})
	}
	return now || g.receiptBy(digest) != nil
}

func jobPrefix(id catalog.JobID) string { return prefixOf(id[:]) }

// jobJournal returns a journal that has no file, since the catalog takes its place. All steps share its prefix, so that the last
// can sweep up after the others.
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

// checkStaged makes sure of each staged file. One that it cannot is recalled anew.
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

// openStaged refuses a file that has been cut short. Writing a later range would hide that.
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

// replaceIfExposed checks a staged file and, if it is exposed, puts a copy in its place. A frozen mover that wakes goes on with the write
// that it was in, and nothing can stop that. It must not land in a file that the user has by then.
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
	if err = t.open(g.root.Cursor); t.file != nil {
		if err == nil {
			err = t.file.CopyFrom(ctx, old, s.End)
		}
		err = cmp.Or(err, t.file.Sync(), t.file.Close(), g.archive.CheckMayWrite())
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
