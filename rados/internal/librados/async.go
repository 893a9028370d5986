package librados

// #include "api.h"
import "C"

import (
	"context"
	"runtime"
	"runtime/cgo"
	"sync"
	"unsafe"
)

// Pool is one namespace of a pool. It is safe for concurrent use.
type Pool struct {
	conn *Conn
	io   unsafe.Pointer
	// submitting guards the locator key, which is state of the handle until an operation has copied it.
	submitting sync.Mutex
}

// Object names an object. Its Locator, if it has one, decides its placement group in place of its Name.
type Object struct {
	Name, Locator string
	// Namespace is only set by a listing.
	Namespace string
}

// AllNamespaces is the namespace of a Pool whose listings have the objects of all namespaces.
const AllNamespaces = "\x01"

// pinned is Go memory that librados may use until Unpin.
type pinned struct{ runtime.Pinner }

func (p *pinned) chars(data []byte) *C.char {
	if len(data) == 0 {
		return nil
	}
	p.Pin(&data[0])
	return chars(data)
}

// output returns a place for librados to leave a result.
func output[T any](p *pinned) *T {
	value := new(T)
	p.Pin(value)
	return value
}

//export ftaCompleted
func ftaCompleted(handle C.uintptr_t) {
	done, _ := cgo.Handle(handle).Value().(chan struct{})
	close(done)
}

// outcome is what an operation returned, and the version of its object then.
type outcome struct {
	count   int
	version uint64
}

// await starts an operation and waits for its end. If ctx ends first it cancels the operation, and still waits: only
// the completion says that librados is done with the operation's memory.
func (p *Pool) await(ctx context.Context, o Object, start func(name *C.char, completion unsafe.Pointer) C.int) (outcome, error) {
	if ctx.Err() != nil {
		return outcome{}, context.Cause(ctx)
	}
	done := make(chan struct{})
	handle := cgo.NewHandle(done)
	defer handle.Delete()
	var completion unsafe.Pointer
	if err := errno(C.fta_completion(C.uintptr_t(handle), &completion)); err != nil {
		return outcome{}, err
	}
	defer C.fta_aio_release(completion)

	p.submitting.Lock()
	C.fta_ioctx_locator_set_key(p.io, text(o.Locator))
	err := errno(start(text(o.Name), completion))
	p.submitting.Unlock()
	if err != nil {
		return outcome{}, err
	}
	select {
	case <-done:
	case <-ctx.Done():
		C.fta_aio_cancel(p.io, completion)
		<-done
		// A cancelled operation ends with ECANCELED, and must not be taken for one whose comparison failed.
		if C.fta_aio_get_return_value(completion) < 0 {
			return outcome{}, context.Cause(ctx)
		}
	}
	result := C.fta_aio_get_return_value(completion)
	return outcome{max(0, int(result)), uint64(C.fta_aio_get_version(completion))}, errno(result)
}

// write carries out atomically the steps that build adds to an operation. librados copies their arguments.
func (p *Pool) write(ctx context.Context, o Object, build func(op unsafe.Pointer)) error {
	op := C.fta_create_write_op()
	defer C.fta_release_write_op(op)
	build(op)
	_, err := p.await(ctx, o, func(name *C.char, completion unsafe.Pointer) C.int {
		// Without this flag a write to a full pool waits for room.
		return C.fta_aio_write_op_operate(op, p.io, completion, name, nil, C.FTA_OPERATION_FULL_TRY)
	})
	return err
}

// read carries out the step that build adds to an operation. The step leaves its own error in result.
func (p *Pool) read(ctx context.Context, o Object, build func(op unsafe.Pointer, held *pinned, result *C.int)) (outcome, error) {
	var held pinned
	defer held.Unpin()
	op, result := C.fta_create_read_op(), output[C.int](&held)
	defer C.fta_release_read_op(op)
	build(op, &held, result)
	out, err := p.await(ctx, o, func(name *C.char, completion unsafe.Pointer) C.int {
		return C.fta_aio_read_op_operate(op, p.io, completion, name, 0)
	})
	if err != nil {
		return out, err
	}
	return out, errno(*result)
}
