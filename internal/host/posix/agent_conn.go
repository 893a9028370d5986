package posix

import (
	"bytes"
	"cmp"
	"encoding/gob"
	"errors"
	"io"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// agentConn is a connection to an agent's child process. It carries one request at a time, and then the reply. Open files
// can be passed with either.
type agentConn struct {
	conn    *net.UnixConn
	out     bytes.Buffer
	encoder *gob.Encoder
	decoder *gob.Decoder
	arrived []int
}

type agentOp uint8

const (
	opOpen agentOp = iota + 1
	opLstat
	opReadlink
	opMkdir
	opMknod
	opSymlink
	opLink
	opRemove
	opRename
	opTruncate
	opXattrs
	opSetXattr
	opPassesOnACL
	opRestore
	opHas
	opChmod
	opSetTimes
	opMkdirAll
	opAbsolute
	opOpenToStore
	opLstatCached
	opLookUpAgain
	opBelow
	opRemoveDir
	opMove
	opStripe
	opReadSmall
	opCreateSmall
)

// agentRequest has the arguments of whichever method Op stands for.
type agentRequest struct {
	Setup       *agentSetup
	Op          agentOp
	Name, Other string
	Number      int64
	Perm        uint32
	Yes, Follow bool
	Value       []byte
	Attrs       *Attrs
	Stat        *Stat
	File        *smallFile
	// If Names is set, the operation is done for each of them, Width at a time, and the results are in the reply's Many.
	Names, Others []string
	Files         []smallFile
	Width         int
}

type agentReply struct {
	Stat, After                     *unix.Stat_t
	Text                            string
	Yes                             bool
	Xattrs                          map[string][]byte
	Value                           []byte
	Err, Warning, AttrErr, CloseErr *agentError
	Many                            []agentReply
	// Opened says that the operation has opened the file fd.
	Opened bool
	fd     int
	// err is an error of this process, which takes the place of Err.
	err error
}

func (r *agentReply) failure() error { return cmp.Or(r.err, r.Err.orNil()) }

func (r *agentReply) setRestored(to Restored) {
	r.Text, r.Warning, r.AttrErr = to.Unsupported, newAgentError(to.Warning), newAgentError(to.Err)
}

func (r *agentReply) restored() Restored {
	return Restored{r.Text, r.Warning.orNil(), r.AttrErr.orNil()}
}

// pack readies a reply for sending, and returns the files that go with it.
func (r *agentReply) pack() (opened []int) {
	if r.Err = newAgentError(r.err); r.Opened {
		opened = append(opened, r.fd)
	}
	for i := range r.Many {
		opened = append(opened, r.Many[i].pack()...)
	}
	return opened
}

// agentError is an error in a form that can be sent over an agentConn. It keeps the error numbers, so errors.Is still
// works.
type agentError struct {
	Text   string
	Errnos []syscall.Errno
}

func newAgentError(err error) *agentError {
	if err == nil {
		return nil
	}
	e := &agentError{Text: err.Error()}
	for errno := unix.EPERM; errno <= unix.EHWPOISON; errno++ {
		if errors.Is(err, errno) {
			e.Errnos = append(e.Errnos, errno)
		}
	}
	return e
}

func (e *agentError) Error() string { return e.Text }

func (e *agentError) Unwrap() (errs []error) {
	for _, errno := range e.Errnos {
		errs = append(errs, errno)
	}
	return errs
}

func (e *agentError) orNil() error {
	if e == nil {
		return nil
	}
	return e
}

func wrapConn(conn *net.UnixConn) *agentConn {
	c := &agentConn{conn: conn}
	c.encoder, c.decoder = gob.NewEncoder(&c.out), gob.NewDecoder(c)
	return c
}

func send[T agentRequest | agentReply](c *agentConn, message *T, fds []int) error {
	defer c.out.Reset()
	if err := c.encoder.Encode(message); err != nil {
		return err
	}
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	n, _, err := c.conn.WriteMsgUnix(c.out.Bytes(), rights, nil)
	if err == nil && n < c.out.Len() {
		_, err = c.conn.Write(c.out.Bytes()[n:])
	}
	return err
}

func receive[T agentRequest | agentReply](c *agentConn, message *T) (fds []int, err error) {
	err = c.decoder.Decode(message)
	fds, c.arrived = c.arrived, nil
	return fds, err
}

// Read supplies the gob decoder with bytes, and saves the file descriptors that arrive with them.
func (c *agentConn) Read(buf []byte) (int, error) {
	var control [4*MaxOpened + 64]byte
	n, size, flags, _, err := c.conn.ReadMsgUnix(buf, control[:])
	if err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:size])
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i]) // nothing else is sent
		c.arrived = append(c.arrived, fds...)
	}
	if flags&unix.MSG_CTRUNC != 0 {
		return 0, errors.New("too many open files")
	} else if n == 0 {
		return 0, io.EOF
	}
	return n, err
}
