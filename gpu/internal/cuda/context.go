package cuda

// #include "api.h"
import "C"

import (
	"cmp"
	"runtime"
	"unsafe"

	"nlda/gpu/internal/guard"
)

// Context is a device with a module of kernels loaded. It is safe for concurrent use.
type Context struct {
	guard  *guard.Guard
	device C.CUdevice
	handle C.CUcontext
	module C.CUmodule
}

// Kernel is an entry point that takes two device pointers.
type Kernel struct{ handle C.CUfunction }

// Open has the driver compile the PTX for the device, and returns a context with those kernels loaded.
func (d Device) Open(ptx string) (*Context, error) {
	c := &Context{guard: guard.New(d.limit), device: d.handle}
	// The primary context is shared with any other user of CUDA in the process. A separate context would double the cost.
	_, err := guard.Call(c.guard, func() (struct{}, error) {
		return struct{}{}, check("cuDevicePrimaryCtxRetain", C.fta_cuDevicePrimaryCtxRetain(&c.handle, c.device))
	})
	if err != nil {
		return nil, err
	}
	if err := c.do(func() error {
		return check("cuModuleLoadData", C.fta_cuModuleLoadData(&c.module, unsafe.Pointer(text(ptx))))
	}); err != nil {
		_ = c.release() // the first error says more
		return nil, err
	}
	return c, nil
}

// do runs f with the context current. CUDA keeps the current context for each thread, so f is locked to one thread.
func (c *Context) do(f func() error) error {
	_, err := guard.Call(c.guard, func() (none struct{}, err error) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if err := check("cuCtxSetCurrent", C.fta_cuCtxSetCurrent(c.handle)); err != nil {
			return none, err
		}
		return none, f()
	})
	return err
}

// Kernel finds an entry point of the module.
func (c *Context) Kernel(name string) (*Kernel, error) {
	k := new(Kernel)
	return k, c.do(func() error {
		return check("cuModuleGetFunction", C.fta_cuModuleGetFunction(&k.handle, c.module, text(name)))
	})
}

// Register lets all devices copy to and from memory outside Go's heap.
func (c *Context) Register(mem []byte) error {
	return c.do(func() error {
		return check("cuMemHostRegister", C.fta_cuMemHostRegister_v2(unsafe.Pointer(&mem[0]), C.size_t(len(mem)), C.FTA_MEMHOSTREGISTER_PORTABLE))
	})
}

// Unregister undoes Register.
func (c *Context) Unregister(mem []byte) error {
	return c.do(func() error { return check("cuMemHostUnregister", C.fta_cuMemHostUnregister(unsafe.Pointer(&mem[0]))) })
}

// Close unloads the kernels and releases the device. Its streams must be closed first.
func (c *Context) Close() error {
	unloadErr := c.do(func() error { return check("cuModuleUnload", C.fta_cuModuleUnload(c.module)) })
	releaseErr := c.release()
	return cmp.Or(unloadErr, releaseErr)
}

func (c *Context) release() error {
	_, err := guard.Call(c.guard, func() (struct{}, error) {
		return struct{}{}, check("cuDevicePrimaryCtxRelease", C.fta_cuDevicePrimaryCtxRelease_v2(c.device))
	})
	return err
}
