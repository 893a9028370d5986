#include "api.h"

#include <dlfcn.h>
#include <pthread.h>
#include <string.h>

#include "_cgo_export.h"

#define POINTER(result, name, parameters, arguments) static result(*to_##name) parameters;
FTA_LIBRADOS(POINTER, POINTER)

#define FUNCTION(result, name, parameters, arguments) result fta_##name parameters { return to_##name arguments; }
#define PROCEDURE(result, name, parameters, arguments) result fta_##name parameters { to_##name arguments; }
FTA_LIBRADOS(FUNCTION, PROCEDURE)

// load returns NULL, or the reason why it has failed.
static void *load(void *file) {
	void *library = dlopen(file, RTLD_NOW | RTLD_LOCAL);
	if (!library) return strdup(dlerror());
#define RESOLVE(result, name, parameters, arguments) \
	if (!(to_##name = dlsym(library, "rados_" #name))) return "it lacks rados_" #name;
	FTA_LIBRADOS(RESOLVE, RESOLVE)
	return NULL;
}

// The library's initializers need most of a MiB of stack, which is more than other threads get under a low limit on address space.
const char *fta_load(const char *file) {
	pthread_attr_t attr;
	pthread_t thread;
	void *why = "no thread could be started to load it";
	if (pthread_attr_init(&attr) != 0) return why;
	if (pthread_attr_setstacksize(&attr, 8 << 20) == 0 && pthread_create(&thread, &attr, load, (void *)file) == 0) pthread_join(thread, &why);
	pthread_attr_destroy(&attr);
	return why;
}

static void completed(void *completion, void *handle) { ftaCompleted((uintptr_t)handle); }

int fta_completion(uintptr_t handle, void **c) { return fta_aio_create_completion2((void *)handle, completed, c); }
