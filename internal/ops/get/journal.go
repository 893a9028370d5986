package get

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// saveEvery is how often the journal is saved. It limits how many finished files a rerun of a killed get has to compare.
const saveEvery = 5 * time.Second

// journal is a small file that stays in the destination while a get is unfinished. Without it, a rerun would have to read every
// finished file on both sides to know that it is identical, and a get that takes longer than its Slurm job's time limit would never
// end.
//
// The journal only saves work: if there is none, or it does not match, the get compares everything. Temporary files have the same
// name prefix as the journal, so that whoever holds its lock can remove those of a dead run. A run that cannot get the lock works
// without a journal.
type journal struct {
	root   posix.Dir
	file   *posix.File
	prefix string // starts the names of this run's journal and temporary files
	// salt gives each pass new temporary names, so that a name in the journal never comes to stand for other contents.
	salt journalMark
	// parts are the paths of the temporary files that were kept for a rerun: first the earlier run's, then this run's.
	parts [2]string
	// stalePrefixes are the name prefixes of earlier runs. spare, if set, reports which of their temporary files must be kept.
	stalePrefixes []string
	spare         func(name string) bool

	// old is the state that the earlier run left. It is read-only once check has run.
	old journalState

	position  journalMark // the position of the file that was started last
	laterPass bool        // the first pass is over, and positions are no longer tracked

	// state is the state that this run will leave.
	state    journalState
	reached  journalMark
	touched  [sha256.Size]byte
	failed   bool // a file has failed, so reached stays where it is
	lastSave time.Time
}

// journalMark is a position in a plan: a number of files, and a hash of their names and versions.
type journalMark struct {
	Count  int64
	Digest [sha256.Size]byte
}

type journalState struct {
	// All files up to Done were correct at the time DoneAt, which is in nanoseconds on the file system's own clock.
	Done   journalMark
	DoneAt int64
	// Touched is a hash of those files' mtimes, if Options.Touch set them. Otherwise the mtimes can be compared with the archive's.
	Touched [sha256.Size]byte
	// Part is the name of a temporary file that can be resumed, and PartOf is a hash that identifies the file being recalled to it.
	// Its data is durable up to PartEnd, provided that its ctime is still PartAt.
	PartAt  int64
	PartOf  [sha256.Size]byte
	Part    [tempNameSize]byte
	PartEnd int64
}

const (
	tempSuffix   = ".part"
	tempNameSize = len(".fta-") + 16 + len("-") + 24 + len(tempSuffix)
)

// openJournal opens or creates the journal of the command that identity describes. The position in the journal is valid only for a
// run with the same options.
func openJournal(root posix.Dir, identity, options string, command catalog.ID, attempt uint32) *journal {
	sum := sha256.Sum256([]byte(identity))
	j := &journal{root: root, prefix: prefixOf(sum[:]), lastSave: time.Now()}
	j.position.Digest = sha256.Sum256([]byte(options))
	rand.Read(j.salt.Digest[:])
	unlocked := prefixOf(command[:])
	if command == (catalog.ID{}) {
		unlocked = prefixOf(j.salt.Digest[:])
	} else if attempt > 0 {
		// Earlier attempts at this command may be frozen, with or without the lock, so their files may have either prefix.
		j.stalePrefixes = []string{j.prefix, unlocked}
	}
	file, err := root.Create(j.name(), 0o600)
	resumed := errors.Is(err, fs.ErrExist)
	if resumed {
		file, err = root.Reopen(j.name())
	}
	if err == nil {
		locked, lockErr := file.TryLock()
		// The run that held the lock may have removed the file in between.
		if st, err := file.Stat(); locked && err == nil && st.Links == 1 {
			j.file = &file
			if resumed {
				j.stalePrefixes = append(j.stalePrefixes, j.prefix)
			}
			j.load()
			return j
		}
		file.Release()
		if lockErr != nil && !resumed { // this file system has no locks
			_ = root.Remove(j.name())
		}
	}
	j.prefix = unlocked
	return j
}

func prefixOf(id []byte) string { return ".fta-" + hex.EncodeToString(id[:8]) + "-" }

func (j *journal) name() string { return j.prefix + "journal" }

func (j *journal) load() {
	data := make([]byte, binary.Size(j.old)+sha256.Size)
	if j.file.ReadAt([][]byte{data}, 0) == nil {
		j.old = parseJournal(data)
	}
	j.state = j.old
}

// parseJournal decodes a journal. It returns the zero state if the journal is incomplete or damaged.
func parseJournal(data []byte) (s journalState) {
	if _, err := binary.Decode(data, binary.LittleEndian, &s); err != nil || !bytes.Equal(data, s.marshal()) {
		return journalState{}
	}
	return s
}

func (s journalState) marshal() []byte {
	data, _ := binary.Append(nil, binary.LittleEndian, s) // Append fails only for types of no fixed size
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

func (m journalMark) next(f tree.Planned) journalMark {
	return journalMark{m.Count + 1, sha256.Sum256(append(append(m.Digest[:], f.Entry.Version[:]...), f.Local...))}
}

// withMTime adds the mtime of a local file to a hash.
func withMTime(digest [sha256.Size]byte, st posix.Stat, err error) [sha256.Size]byte {
	return sha256.Sum256(fmt.Append(digest[:], st.MTime.UnixNano(), err))
}

// check forgets the earlier run's position unless this plan starts with exactly the same files.
func (j *journal) check(ctx context.Context, files *tree.Plan, touch bool, find func([]tree.Planned) []localfs.Found) error {
	if j.old.Done.Count == 0 {
		return nil
	}
	mark, touched := j.position, j.touched
	queue := parallel.NewQueue(localfs.Workers, localfs.FilesAhead)
	defer queue.Wait()
	for run, err := range localfs.Runs(files) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		run = run[:min(int64(len(run)), j.old.Done.Count-mark.Count)]
		for _, f := range run {
			mark = mark.next(f)
		}
		if touch {
			var found []localfs.Found
			queue.Add(len(run), func() { found = find(run) }, func() {
				for _, f := range found {
					touched = withMTime(touched, f.Stat, f.Err)
				}
			})
		}
		if mark.Count == j.old.Done.Count {
			break
		}
	}
	queue.Wait()
	if mark != j.old.Done || touched != j.old.Touched {
		j.old.Done, j.state.Done = journalMark{}, journalMark{}
	}
	return nil
}

// advance returns the position of the next file in the plan.
func (j *journal) advance(f tree.Planned) journalMark {
	if j.file == nil || j.laterPass {
		return journalMark{}
	}
	j.position = j.position.next(f)
	return j.position
}

func (j *journal) nextPass() {
	j.laterPass = true
	rand.Read(j.salt.Digest[:])
}

// vouchesFor reports whether the earlier run finished the file at a position, and nothing has changed the file since.
func (j *journal) vouchesFor(mark journalMark, st posix.Stat) bool {
	return mark.Count > 0 && mark.Count <= j.old.Done.Count && st.CTime.UnixNano() <= j.old.DoneAt
}

func (j *journal) tempName(f tree.Planned) string {
	sum := j.salt.next(f).Digest
	return j.prefix + hex.EncodeToString(sum[:12]) + tempSuffix
}

// leftover returns the temporary file that the earlier run kept for f, and how much of it is durable.
func (j *journal) leftover(f tree.Planned) (temp string, end int64) {
	if j.old.PartEnd <= 0 || j.parts[0] == "" || j.laterPass || j.old.PartOf != (journalMark{}).next(f).Digest {
		return "", 0
	}
	_, temp = pathname.Split(j.parts[0])
	return temp, j.old.PartEnd
}

// removeTemporaries removes the temporary files that a killed run left in a directory, except for the one that can be resumed.
func (j *journal) removeTemporaries(dir posix.Dir, local string) {
	if len(j.stalePrefixes) == 0 {
		return
	}
	listing, err := dir.Sub(".")
	if err != nil {
		return
	}
	defer listing.Release()
	for {
		names, _ := listing.Names(localfs.NamesAtOnce)
		if len(names) == 0 {
			return
		}
		for _, name := range names {
			theirs := slices.ContainsFunc(j.stalePrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
			if !theirs || !strings.Contains(name, tempSuffix) || j.spare != nil && j.spare(name) {
				continue
			}
			if st, err := dir.Lstat(name); err == nil && name == string(j.old.Part[:]) && st.CTime.UnixNano() == j.old.PartAt {
				j.parts[0] = pathname.Join(local, name)
			} else {
				_ = removeTemporary(dir, name, st.Type() == posix.TypeDir) // at worst it stays
			}
		}
	}
}

// finished notes the outcome of a file. It must be called in the plan's order.
func (j *journal) finished(t *fileTask) {
	j.failed = j.failed || t.Err != nil || t.attrErr != nil || t.action == actKeep || t.mark.Count != j.reached.Count+1
	if j.failed {
		return
	}
	j.reached = t.mark
	if t.Touch {
		j.touched = withMTime(j.touched, t.final.Stat, t.final.Err)
	}
}

// savePart records that a temporary file is correct up to end, and reports whether a rerun will be able to resume it. Nothing may
// be written to the file afterwards.
func (j *journal) savePart(f tree.Planned, temp string, file posix.File, end int64) bool {
	if j.file == nil || j.laterPass || end == 0 || file.Sync() != nil {
		return false
	}
	st, err := file.Stat()
	if err != nil {
		return false
	}
	dir := pathname.Parent(f.Local)
	j.parts[1] = pathname.Join(dir, temp)
	j.state.PartOf, j.state.Part = journalMark{}.next(f).Digest, [tempNameSize]byte([]byte(temp))
	j.state.PartAt, j.state.PartEnd = st.CTime.UnixNano(), end
	return j.write()
}

func (j *journal) due() bool { return j.file != nil && time.Since(j.lastSave) >= saveEvery }

// save records the position that has been reached.
func (j *journal) save() {
	j.lastSave = time.Now()
	if j.file == nil || j.reached.Count <= j.state.Done.Count {
		return
	}
	// The first write only updates the journal's ctime, which gives the time on the file system's clock.
	if !j.write() {
		return
	}
	if st, err := j.file.Stat(); err == nil {
		j.state.Done, j.state.DoneAt, j.state.Touched = j.reached, st.CTime.UnixNano(), j.touched
		j.write()
	}
}

func (j *journal) write() bool { return j.file.WriteAt([][]byte{j.state.marshal()}, 0) == nil }

// close removes the journal and the temporary files that were kept. If keep is set it saves the journal instead, for a rerun.
func (j *journal) close(keep bool) {
	if j.file == nil {
		return
	}
	defer j.file.Release()
	if keep {
		j.save()
		if st, err := j.file.Stat(); err == nil {
			st.Settle() // so that any change from now on has a later ctime than those in the journal
		}
		return
	}
	// Whatever cannot be removed is checked by the next run like any leftover.
	cursor := posix.NewCursor(j.root)
	defer cursor.Close()
	for _, part := range j.parts {
		parent, name := pathname.Split(part)
		if dir, err := cursor.Dir(parent); err == nil && name != "" {
			_ = dir.Remove(name)
		}
	}
	_ = j.root.Remove(j.name())
}
