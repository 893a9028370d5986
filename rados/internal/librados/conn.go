// Package librados is the binding to the librados C API, which it opens at run time. It is the only code that knows
// that API, and has no policy: names, time limits and the meaning of errors belong to its caller.
//
// An error from Ceph is a syscall.Errno. A call whose context ends returns that context's cause, and whatever it asked
// for may still happen. No call leaves librados holding the caller's memory.
package librados

// #cgo LDFLAGS: -ldl
// #include "api.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"unsafe"
)

// ErrNoLibrary means that librados is not installed, or is too old.
var ErrNoLibrary = errors.New("this needs Ceph's client library: install the package librados2, version 15 or later")

var load = sync.OnceValue(func() error { return loadFile("librados.so.2") })

func loadFile(name string) error {
	if why := C.fta_load(text(name)); why != nil {
		return fmt.Errorf("%w (%s)", ErrNoLibrary, C.GoString(why))
	}
	return nil
}

// text returns a C string in Go's memory, for a call that does not keep it.
func text(s string) *C.char { return chars([]byte(s + "\x00")) }

func chars(data []byte) *C.char { return (*C.char)(unsafe.Pointer(unsafe.SliceData(data))) }

func errno(result C.int) error {
	if result < 0 {
		return syscall.Errno(-result)
	}
	return nil
}

// Conn is a client of one cluster. It is safe for concurrent use.
type Conn struct {
	handle unsafe.Pointer

	mu       sync.Mutex
	pools    []unsafe.Pointer
	blocking int // calls that are inside librados and cannot be cancelled
	closed   bool
}

// New returns a client that has read its config file, and is not yet connected.
func New(user, confFile string) (*Conn, error) {
	if err := load(); err != nil {
		return nil, err
	}
	var handle unsafe.Pointer
	if err := errno(C.fta_create(&handle, text(user))); err != nil {
		return nil, err
	}
	c := &Conn{handle: handle}
	if err := errno(C.fta_conf_read_file(handle, text(confFile))); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Set overrides an option of the config file.
func (c *Conn) Set(option, value string) error {
	return errno(C.fta_conf_set(c.handle, text(option), text(value)))
}

// Get returns the value of an option.
func (c *Conn) Get(option string) (string, error) {
	value := make([]byte, 16<<10)
	err := errno(C.fta_conf_get(c.handle, text(option), chars(value), C.size_t(len(value))))
	return C.GoString(chars(value)), err
}

// Connect reaches a monitor, and authenticates.
func (c *Conn) Connect(ctx context.Context) error {
	_, err := block(ctx, c, func() (struct{}, error) { return struct{}{}, errno(C.fta_connect(c.handle)) })
	return err
}

// Close frees the client and its pools. No call may be under way. If a cancelled call is still inside librados, they are freed
// when it ends.
func (c *Conn) Close() { c.update(func() { c.closed = true }) }

func (c *Conn) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	if c.closed && c.blocking == 0 && c.handle != nil {
		for _, pool := range c.pools {
			C.fta_ioctx_destroy(pool)
		}
		C.fta_shutdown(c.handle)
		c.handle = nil
	}
}

// block runs a call for which librados has no asynchronous form. If ctx ends first, the call goes on alone until a
// time-out in the client's config ends it, so it must use no memory but its own.
func block[T any](ctx context.Context, c *Conn, call func() (T, error)) (T, error) {
	var none, result T
	if ctx.Err() != nil {
		return none, context.Cause(ctx)
	}
	c.update(func() { c.blocking++ })
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call()
		c.update(func() { c.blocking-- })
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// Command sends a command, in JSON, to a monitor, and returns its output.
func (c *Conn) Command(ctx context.Context, command string) ([]byte, error) {
	return block(ctx, c, func() ([]byte, error) {
		var held pinned
		defer held.Unpin()
		var out, status *C.char
		var outLen, statusLen C.size_t
		line := held.chars([]byte(command + "\x00"))
		err := errno(C.fta_mon_command(c.handle, &line, 1, nil, 0, &out, &outLen, &status, &statusLen))
		defer C.fta_buffer_free(out)
		defer C.fta_buffer_free(status)
		if err != nil && statusLen > 0 {
			err = fmt.Errorf("%s: %w", C.GoStringN(status, C.int(statusLen)), err)
		}
		return C.GoBytes(unsafe.Pointer(out), C.int(outLen)), err
	})
}

// Pool opens one namespace of a pool, until the client is closed.
func (c *Conn) Pool(ctx context.Context, name, namespace string) (*Pool, error) {
	return block(ctx, c, func() (*Pool, error) {
		var io unsafe.Pointer
		if err := errno(C.fta_ioctx_create(c.handle, text(name), &io)); err != nil {
			return nil, err
		}
		C.fta_ioctx_set_namespace(io, text(namespace))
		c.update(func() { c.pools = append(c.pools, io) })
		return &Pool{conn: c, io: io}, nil
	})
}
