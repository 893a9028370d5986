package cuda

// #include "api.h"
import "C"

import (
	"cmp"
	"errors"
	"unsafe"

	"nlda/gpu/internal/guard"
	"nlda/internal/base/fault"
)

// Stream is a queue of work, with a buffer of pinned memory on the host and one of the same size on the device. The copies
// and kernels of different streams overlap. Only one goroutine at a time may use a stream. After an error it can only be
// closed.
type Stream struct {
	context *Context
	handle  C.CUstream
	done    C.CUevent
	host    unsafe.Pointer
	device  C.CUdeviceptr
	size    int
}

// NewStream returns a stream that has no memory yet.
func (c *Context) NewStream() (*Stream, error) {
	s := &Stream{context: c}
	err := c.do(func() error {
		if err := check("cuStreamCreate", C.fta_cuStreamCreate(&s.handle, C.FTA_STREAM_NON_BLOCKING)); err != nil {
			return err
		}
		// A thread that waits for a blocking event sleeps, whereas one that waits for the stream itself spins on a core.
		if err := check("cuEventCreate", C.fta_cuEventCreate(&s.done, C.FTA_EVENT_BLOCKING_SYNC|C.FTA_EVENT_DISABLE_TIMING)); err != nil {
			C.fta_cuStreamDestroy_v2(s.handle) // the first error says more
			return err
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Memory returns n bytes of the stream's pinned memory, which stay valid until the next call to Memory or Close.
func (s *Stream) Memory(n int) ([]byte, error) {
	const step = 1 << 20
	if n > s.size {
		if err := s.context.do(func() error { return s.reallocate((n + step - 1) / step * step) }); err != nil {
			return nil, err
		}
	}
	return unsafe.Slice((*byte)(s.host), n), nil
}

func (s *Stream) reallocate(size int) error {
	if err := s.free(); err != nil {
		return err
	}
	var host unsafe.Pointer
	if err := check("cuMemHostAlloc", C.fta_cuMemHostAlloc(&host, C.size_t(size), 0)); err != nil {
		return err
	}
	s.host = host
	var device C.CUdeviceptr
	if err := check("cuMemAlloc", C.fta_cuMemAlloc_v2(&device, C.size_t(size))); err != nil {
		return err
	}
	s.device, s.size = device, size
	return nil
}

// free releases the stream's memory. It wipes the device's memory first, in case the caller could not.
func (s *Stream) free() (err error) {
	if s.device != 0 {
		wipeErr := Wipe(0, s.size)(s)
		syncErr := check("cuStreamSynchronize", C.fta_cuStreamSynchronize(s.handle))
		freeErr := check("cuMemFree", C.fta_cuMemFree_v2(s.device))
		err = cmp.Or(wipeErr, syncErr, freeErr)
	}
	if s.host != nil {
		freeErr := check("cuMemFreeHost", C.fta_cuMemFreeHost(s.host))
		err = cmp.Or(err, freeErr)
	}
	s.host, s.device, s.size = nil, 0, 0
	return err
}

// ErrUnsettled marks a failure after which steps may still be carried out, at any later time.
var ErrUnsettled = errors.New("the stream cannot be waited for")

// Run queues some steps, and waits for them. Unless its error is ErrUnsettled, none of them is running any more.
func (s *Stream) Run(steps ...Step) error {
	err := s.context.do(func() (err error) {
		for i := 0; i < len(steps) && err == nil; i++ {
			err = steps[i](s)
		}
		if err == nil {
			err = check("cuEventRecord", C.fta_cuEventRecord(s.done, s.handle))
		}
		if err == nil {
			err = check("cuEventSynchronize", C.fta_cuEventSynchronize(s.done))
		}
		if err != nil && C.fta_cuStreamSynchronize(s.handle) != 0 {
			return fault.Mark(ErrUnsettled, err)
		}
		return err
	})
	if errors.Is(err, guard.ErrHung) {
		return fault.Mark(ErrUnsettled, err)
	}
	return err
}

// Close frees the stream and its memory.
func (s *Stream) Close() error {
	return s.context.do(func() error {
		freeErr := s.free()
		eventErr := check("cuEventDestroy", C.fta_cuEventDestroy_v2(s.done))
		streamErr := check("cuStreamDestroy", C.fta_cuStreamDestroy_v2(s.handle))
		return cmp.Or(freeErr, eventErr, streamErr)
	})
}
