package cuda

// #include "api.h"
import "C"

import "unsafe"

// Step is a copy, a kernel or a wipe, for Stream.Run. Its offsets count from the start of the stream's memory.
type Step func(*Stream) error

func (s *Stream) at(offset int) C.CUdeviceptr { return s.device + C.CUdeviceptr(offset) }

// CopyIn copies n bytes from the stream's pinned memory to the same place on the device.
func CopyIn(at, n int) Step {
	return func(s *Stream) error {
		return check("cuMemcpyHtoDAsync", C.fta_cuMemcpyHtoDAsync_v2(s.at(at), unsafe.Add(s.host, at), C.size_t(n), s.handle))
	}
}

// CopyOut is the reverse of CopyIn.
func CopyOut(at, n int) Step {
	return func(s *Stream) error {
		return check("cuMemcpyDtoHAsync", C.fta_cuMemcpyDtoHAsync_v2(unsafe.Add(s.host, at), s.at(at), C.size_t(n), s.handle))
	}
}

// Wipe clears n bytes on the device.
func Wipe(at, n int) Step {
	return func(s *Stream) error {
		return check("cuMemsetD8Async", C.fta_cuMemsetD8Async(s.at(at), 0, C.size_t(n), s.handle))
	}
}

// Launch runs a kernel, whose arguments point at first and second.
func Launch(k *Kernel, blocks, threads, first, second int) Step {
	return func(s *Stream) error {
		return check("cuLaunchKernel", C.fta_cuda_launch(k.handle, C.uint(blocks), C.uint(threads), s.handle, s.at(first), s.at(second)))
	}
}

// Cells are Count runs of bytes that lie at even distances, both in pinned or registered memory and on the device.
type Cells struct {
	First            []byte // on the host. All have its length
	At               int    // where the first is on the device
	Count            int
	HostGap, SlotGap int // from the start of one to that of the next
}

func (c Cells) ends(s *Stream) (host, device C.fta_cuda_end) {
	return C.fta_cuda_end{_type: C.FTA_MEMORYTYPE_HOST, host: unsafe.Pointer(&c.First[0]), pitch: C.size_t(c.HostGap)},
		C.fta_cuda_end{_type: C.FTA_MEMORYTYPE_DEVICE, device: s.at(c.At), pitch: C.size_t(c.SlotGap)}
}

func (c Cells) copy(s *Stream, from, to C.fta_cuda_end) error {
	rows := C.CUDA_MEMCPY2D{from: from, to: to, width: C.size_t(len(c.First)), height: C.size_t(c.Count)}
	return check("cuMemcpy2DAsync", C.fta_cuMemcpy2DAsync_v2(&rows, s.handle))
}

// In is the Step that copies the cells to the device.
func (c Cells) In(s *Stream) error {
	host, device := c.ends(s)
	return c.copy(s, host, device)
}

// Out is the Step that copies them back.
func (c Cells) Out(s *Stream) error {
	host, device := c.ends(s)
	return c.copy(s, device, host)
}
