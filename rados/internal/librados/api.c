#include "api.h"

#include <dlfcn.h>
#include <string.h>

#include "_cgo_export.h"

#define POINTER(result, name, parameters, arguments) static result(*to_##name) parameters;
FTA_LIBRADOS(POINTER, POINTER)

#define FUNCTION(result, name, parameters, arguments) result fta_##name parameters { return to_##name arguments; }
#define PROCEDURE(result, name, parameters, arguments) result fta_##name parameters { to_##name arguments; }
FTA_LIBRADOS(FUNCTION, PROCEDURE)

const char *fta_load(const char *file) {
	void *library = dlopen(file, RTLD_NOW | RTLD_LOCAL);
	if (!library) return strdup(dlerror());
#define RESOLVE(result, name, parameters, arguments) \
	if (!(to_##name = dlsym(library, "rados_" #name))) return "it lacks rados_" #name;
	FTA_LIBRADOS(RESOLVE, RESOLVE)
	return NULL;
}

static void completed(void *completion, void *handle) { ftaCompleted((uintptr_t)handle); }

int fta_completion(uintptr_t handle, void **c) { return fta_aio_create_completion2((void *)handle, completed, c); }
