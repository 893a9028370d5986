#include "api.h"

#include <dlfcn.h>
#include <string.h>

#define FORWARD(name, parameters, arguments) \
	static CUresult(*to_##name) parameters; \
	CUresult fta_cu##name parameters { return to_##name arguments; }
FTA_CUDA(FORWARD, FORWARD)

const char *fta_cuda_load(const char *file) {
	void *library = dlopen(file, RTLD_NOW | RTLD_LOCAL);
	if (!library) return strdup(dlerror());
#define RESOLVE(name, parameters, arguments) \
	if (!(to_##name = dlsym(library, "cu" #name))) return "it lacks cu" #name;
	FTA_CUDA(RESOLVE, RESOLVE)
	return NULL;
}

CUresult fta_cuda_launch(CUfunction kernel, unsigned blocks, unsigned threads, CUstream stream, CUdeviceptr first, CUdeviceptr second) {
	void *arguments[] = {&first, &second};
	return fta_cuLaunchKernel(kernel, blocks, 1, 1, threads, 1, 1, 0, stream, arguments, NULL);
}
