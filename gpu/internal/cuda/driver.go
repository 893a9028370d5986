// Package cuda is the binding to NVIDIA's driver API, whose library it opens at run time. No other package calls that API.
// The caller decides what the kernels do, and what happens when one fails.
//
// Every call has a deadline. Of the caller's memory, the driver is given only what the caller registers.
package cuda

// #cgo LDFLAGS: -ldl
// #include "api.h"
import "C"

import (
	"cmp"
	"fmt"
	"sync"
	"time"
	"unsafe"

	"nlda/gpu/internal/guard"
)

var load = sync.OnceValue(func() error { return loadFile("libcuda.so.1") })

func loadFile(name string) error {
	if why := C.fta_cuda_load(text(name)); why != nil {
		return fmt.Errorf("NVIDIA's driver, version 450 or later, is not installed (%s)", C.GoString(why))
	}
	return nil
}

// text returns a C string in Go's memory, for a call that does not keep it.
func text(s string) *C.char { return (*C.char)(unsafe.Pointer(unsafe.SliceData([]byte(s + "\x00")))) }

func check(call string, result C.CUresult) error {
	if result == 0 {
		return nil
	}
	var name *C.char
	if C.fta_cuGetErrorName(result, &name) != 0 {
		return fmt.Errorf("%s: CUDA error %d", call, result)
	}
	return fmt.Errorf("%s: %s", call, C.GoString(name))
}

// Device is a GPU that this process may use.
type Device struct {
	Name       string
	UUID       string // as NVML and nvidia-smi spell it
	Capability int    // 75 for 7.5

	handle C.CUdevice
	limit  time.Duration
}

// Devices starts the driver and lists its GPUs. No call on them waits longer than limit.
func Devices(limit time.Duration) ([]Device, error) {
	return guard.Call(guard.New(limit), func() ([]Device, error) {
		if err := load(); err != nil {
			return nil, err
		}
		if result := C.fta_cuInit(0); result == C.FTA_ERROR_NO_DEVICE {
			return nil, nil
		} else if result != 0 {
			return nil, check("cuInit", result)
		}
		var count C.int
		if err := check("cuDeviceGetCount", C.fta_cuDeviceGetCount(&count)); err != nil {
			return nil, err
		}
		devices := make([]Device, count)
		for i := range devices {
			devices[i].limit = limit
			if err := devices[i].describe(C.int(i)); err != nil {
				return nil, err
			}
		}
		return devices, nil
	})
}

func (d *Device) describe(ordinal C.int) error {
	if err := check("cuDeviceGet", C.fta_cuDeviceGet(&d.handle, ordinal)); err != nil {
		return err
	}
	var name [256]C.char
	var uuid C.CUuuid
	var major, minor C.int
	nameErr := check("cuDeviceGetName", C.fta_cuDeviceGetName(&name[0], C.int(len(name)-1), d.handle))
	uuidErr := check("cuDeviceGetUuid", C.fta_cuDeviceGetUuid(&uuid, d.handle))
	majorErr := check("cuDeviceGetAttribute", C.fta_cuDeviceGetAttribute(&major, C.FTA_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, d.handle))
	minorErr := check("cuDeviceGetAttribute", C.fta_cuDeviceGetAttribute(&minor, C.FTA_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, d.handle))
	id := C.GoBytes(unsafe.Pointer(&uuid), C.sizeof_CUuuid)
	d.Name, d.Capability = C.GoString(&name[0]), int(10*major+minor)
	d.UUID = fmt.Sprintf("GPU-%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
	return cmp.Or(nameErr, uuidErr, majorErr, minorErr)
}
