// The part of the CUDA driver API that is bound. It is declared here so that fta builds without the CUDA toolkit; a test
// compares it with the declarations that FFmpeg uses.
#ifndef FTA_CUDA_H
#define FTA_CUDA_H

#include <stddef.h>

enum {
	FTA_ERROR_NO_DEVICE = 100,
	FTA_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR = 75,
	FTA_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR = 76,
	FTA_STREAM_NON_BLOCKING = 1,
	FTA_EVENT_BLOCKING_SYNC = 1,
	FTA_EVENT_DISABLE_TIMING = 2,
	FTA_MEMHOSTREGISTER_PORTABLE = 1,
	FTA_MEMORYTYPE_HOST = 1,
	FTA_MEMORYTYPE_DEVICE = 2,
};

#ifndef CUDA_VERSION
typedef unsigned int CUresult, CUdevice_attribute;
typedef int CUdevice;
typedef unsigned long long CUdeviceptr;
typedef struct CUctx_st *CUcontext;
typedef struct CUmod_st *CUmodule;
typedef struct CUfunc_st *CUfunction;
typedef struct CUstream_st *CUstream;
typedef struct CUevent_st *CUevent;
typedef struct { char bytes[16]; } CUuuid;
#endif

// One end of a copy of rows.
typedef struct {
	size_t x, y;
	unsigned type;
	void *host;
	CUdeviceptr device;
	void *array;
	size_t pitch;
} fta_cuda_end;

typedef struct {
	fta_cuda_end from, to;
	size_t width, height;
} fta_cuda_rows;

#ifndef CUDA_VERSION
typedef fta_cuda_rows CUDA_MEMCPY2D;
#endif

// F(name, parameters, arguments) for each function that FFmpeg declares too, and G for each that it does not. The names
// without _v2 are still exported, and some of those take 32-bit sizes.
#define FTA_CUDA(F, G) \
	F(Init, (unsigned flags), (flags)) \
	F(GetErrorName, (CUresult error, const char **name), (error, name)) \
	F(DeviceGetCount, (int *count), (count)) \
	F(DeviceGet, (CUdevice *device, int ordinal), (device, ordinal)) \
	F(DeviceGetName, (char *name, int size, CUdevice device), (name, size, device)) \
	F(DeviceGetUuid, (CUuuid *uuid, CUdevice device), (uuid, device)) \
	F(DeviceGetAttribute, (int *value, CUdevice_attribute which, CUdevice device), (value, which, device)) \
	F(DevicePrimaryCtxRetain, (CUcontext *context, CUdevice device), (context, device)) \
	G(DevicePrimaryCtxRelease_v2, (CUdevice device), (device)) \
	G(CtxSetCurrent, (CUcontext context), (context)) \
	F(ModuleLoadData, (CUmodule *module, const void *image), (module, image)) \
	F(ModuleGetFunction, (CUfunction *kernel, CUmodule module, const char *name), (kernel, module, name)) \
	F(ModuleUnload, (CUmodule module), (module)) \
	F(MemAlloc_v2, (CUdeviceptr *memory, size_t size), (memory, size)) \
	F(MemFree_v2, (CUdeviceptr memory), (memory)) \
	G(MemHostAlloc, (void **memory, size_t size, unsigned flags), (memory, size, flags)) \
	G(MemFreeHost, (void *memory), (memory)) \
	G(MemHostRegister_v2, (void *memory, size_t size, unsigned flags), (memory, size, flags)) \
	G(MemHostUnregister, (void *memory), (memory)) \
	F(Memcpy2DAsync_v2, (const CUDA_MEMCPY2D *rows, CUstream stream), (rows, stream)) \
	F(MemcpyHtoDAsync_v2, (CUdeviceptr to, const void *from, size_t size, CUstream stream), (to, from, size, stream)) \
	F(MemcpyDtoHAsync_v2, (void *to, CUdeviceptr from, size_t size, CUstream stream), (to, from, size, stream)) \
	F(MemsetD8Async, (CUdeviceptr to, unsigned char value, size_t size, CUstream stream), (to, value, size, stream)) \
	F(StreamCreate, (CUstream *stream, unsigned flags), (stream, flags)) \
	F(StreamSynchronize, (CUstream stream), (stream)) \
	F(StreamDestroy_v2, (CUstream stream), (stream)) \
	F(EventCreate, (CUevent *event, unsigned flags), (event, flags)) \
	F(EventRecord, (CUevent event, CUstream stream), (event, stream)) \
	F(EventSynchronize, (CUevent event), (event)) \
	F(EventDestroy_v2, (CUevent event), (event)) \
	F(LaunchKernel, \
		(CUfunction kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz, unsigned shared, \
			CUstream stream, void **arguments, void **extra), \
		(kernel, gx, gy, gz, bx, by, bz, shared, stream, arguments, extra))

#define FTA_DECLARE(name, parameters, arguments) CUresult fta_cu##name parameters;
FTA_CUDA(FTA_DECLARE, FTA_DECLARE)

// fta_cuda_load returns NULL, or why the library cannot be used.
const char *fta_cuda_load(const char *file);

// fta_cuda_launch is here because a kernel's arguments are a list of pointers, which Go may not pass.
CUresult fta_cuda_launch(CUfunction kernel, unsigned blocks, unsigned threads, CUstream stream, CUdeviceptr first, CUdeviceptr second);

#endif
