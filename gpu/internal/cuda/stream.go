package cuda

// #include "api.h"
import "C"

import (
	"cmp"
	"unsafe"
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

// free releases the stream's memory. It wipes the device's memory first, in case a Run failed before its own wipe.
func (s *Stream) free() (err error) {
	if s.device != 0 {
		wipeErr := s.wipe(s.size)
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

func (s *Stream) wipe(n int) error {
	return check("cuMemsetD8Async", C.fta_cuMemsetD8Async(s.device, 0, C.size_t(n), s.handle))
}

// Launch is one use of a kernel. Its sizes count from the start of a stream's memory.
type Launch struct {
	Kernel          *Kernel
	Blocks, Threads int
	Second          int // where the kernel's second argument points; its first is the start
	In, Out         int // the bytes to copy before and after; Out is all that the kernel touches
}

// Run copies the memory to the device, runs a kernel on it, copies it back, wipes it from the device, and waits for all that.
func (s *Stream) Run(l Launch) error {
	return s.context.do(func() error {
		err := check("cuMemcpyHtoDAsync", C.fta_cuMemcpyHtoDAsync_v2(s.device, s.host, C.size_t(l.In), s.handle))
		if err == nil {
			err = check("cuLaunchKernel",
				C.fta_cuda_launch(l.Kernel.handle, C.uint(l.Blocks), C.uint(l.Threads), s.handle, s.device, s.device+C.CUdeviceptr(l.Second)))
		}
		if err == nil {
			err = check("cuMemcpyDtoHAsync", C.fta_cuMemcpyDtoHAsync_v2(s.host, s.device, C.size_t(l.Out), s.handle))
		}
		if err == nil {
			wipeErr := s.wipe(l.Out)
			recordErr := check("cuEventRecord", C.fta_cuEventRecord(s.done, s.handle))
			err = cmp.Or(wipeErr, recordErr)
		}
		if err == nil {
			err = check("cuEventSynchronize", C.fta_cuEventSynchronize(s.done))
		}
		return err
	})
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
