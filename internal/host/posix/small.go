package posix

import (
	"cmp"
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

// MaxSmall is the size of the largest file that is read or written whole, together with its neighbours.
const MaxSmall = 32 << 10

// smallFile has what an operation needs to know of one file, besides its name.
type smallFile struct {
	Size   int64
	Device uint64
	// Recent says that a process may still have the file open for writing.
	Recent bool

	Data  []byte
	Attrs *Attrs
	Sync  bool
}

// Contents is a small file that has been read whole.
type Contents struct {
	// Data is shorter than expected if the file is. For a file that should be empty, it has one byte if the file does.
	Data []byte
	// Before is as Opened.Stat. Only a read ToStore has Xattrs, and After, which describes the file as it was after the read.
	Before, After Stat
	Xattrs        map[string][]byte
	// Writing says what File.BeingWritten did.
	Writing bool
	Err     error
}

// Reading says how ReadAll reads.
type Reading bool

const (
	// ToStore reads all that a put needs.
	ToStore Reading = true
	// ToCompare reads only the data. The caller must find out later whether the file has changed.
	ToCompare Reading = false
)

// ReadAll reads small files, which stats describe.
func (d Dir) ReadAll(names []string, stats []Stat, how Reading) []Contents {
	files, all := make([]smallFile, len(names)), make([]Contents, len(names))
	for i, st := range stats {
		files[i] = smallFile{Size: st.Size, Device: st.Inode.Device, Recent: st.mayHaveWriter()}
	}
	for i, r := range d.each(agentRequest{Op: opReadSmall, Names: names, Files: files, Yes: bool(how)}, 1) {
		all[i] = Contents{r.Value, d.as.newStat(r.Stat), d.as.newStat(r.After), r.Xattrs, r.Yes, r.failure()}
	}
	return all
}

func (d Dir) readSmall(name string, want *smallFile, how Reading, reply *agentReply) error {
	f, err := d.openToRead(name, how, reply)
	if err != nil {
		return err
	}
	defer f.Release()
	if reply.Stat.Mode&TypeMask != TypeFile { // the caller sees that in the stat
		return nil
	}
	f.DropCache(Stat{Inode: Inode{Device: want.Device}})
	if reply.Yes, err = f.syncIfWritten(want.Recent); err != nil && how == ToCompare {
		return err
	}
	data := make([]byte, max(want.Size, 1))
	if err = f.ReadAt([][]byte{data}, 0); errors.Is(err, io.ErrUnexpectedEOF) {
		data = nil
	} else if err != nil {
		return err
	}
	reply.Value = data
	if how == ToStore {
		reply.After, err = statAfresh(f.fd, "", unix.AT_EMPTY_PATH)
		return err
	}
	return nil
}

// NewFile is a small file to make.
type NewFile struct {
	Name  string
	Data  []byte
	Attrs Attrs
	Sync  bool
}

// Created is the outcome of making a file. Unless Err is set, the file has its data, whatever became of its attributes.
type Created struct {
	Attrs Restored
	Err   error
}

// CreateAll makes small files that must not exist, with their data and attributes. A file that fails may be left behind.
func (d Dir) CreateAll(files []NewFile) []Created {
	names, small, all := make([]string, len(files)), make([]smallFile, len(files)), make([]Created, len(files))
	for i := range files {
		names[i], small[i] = files[i].Name, smallFile{Data: files[i].Data, Attrs: &files[i].Attrs, Sync: files[i].Sync}
	}
	for i, r := range d.each(agentRequest{Op: opCreateSmall, Names: names, Files: small}, 1) {
		all[i] = Created{r.restored(), r.failure()}
	}
	return all
}

func (d Dir) createSmall(name string, want *smallFile, reply *agentReply) error {
	f, err := d.open(name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, want.Attrs.permOfSmall())
	if err != nil {
		return err
	}
	if len(want.Data) > 0 {
		err = f.WriteAt([][]byte{want.Data}, 0)
	}
	if err == nil {
		reply.setRestored(f.Node().Restore(*want.Attrs))
	}
	if err == nil && want.Sync {
		err = f.Sync()
	}
	closeErr := f.Close()
	return cmp.Or(err, closeErr)
}

// permOfSmall is like PermAtFirst, but saves a call by returning the final permissions, if they give nobody more while the file still has
// another group or ACL, and let nobody else write.
func (a *Attrs) permOfSmall() uint32 {
	if group, others := a.Mode>>3&7, a.Mode&7; len(a.Xattrs) == 0 && !a.ClearACL && a.Mode&0o622 == 0o600 && group == others {
		return a.Mode & 0o777
	}
	return a.PermAtFirst()
}
