// A libcuda.so.1 for tests. It is stricter than NVIDIA's, and as unhelpful as that is allowed to be: device pointers cannot
// be followed, new memory is not zero, and a stream does nothing until it is waited for.
#include <pthread.h>
#include <string.h>

#include "ptx.h"
#include "state.h"

enum { INVALID_VALUE = 1, NO_DEVICE = 100, INVALID_PTX = 218, NOT_FOUND = 500, LAUNCH_FAILED = 719, UNKNOWN = 999 };
enum { most_objects = 16384, most_queued = 32, poison = 0xa5 };

// Every handle is a pointer to one of these.
struct object {
	enum kind { FREE, CONTEXT, MODULE, MEMORY, PINNED, REGISTERED, STREAM, EVENT } kind;
	int device;
	uint8_t *bytes;
	size_t size; // of memory; the users of a context; the steps before an event
	int unwiped;
	struct program *program;
	struct object *stream; // on which an event was recorded
	int queued;
	struct step {
		enum { COPY_IN, COPY_OUT, FILL, LAUNCH } what;
		struct object *memory;
		uint8_t *to;
		const uint8_t *from;
		size_t size;
		int value;
		size_t rows, to_pitch, from_pitch; // of a copy
		struct launch launch;
	} queue[most_queued];
};

static struct object objects[most_objects], contexts[most_devices], *never_used = objects;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int busy;
static __thread struct object *current;

static int misuse(const char *call, const char *what) {
	fprintf(stderr, "simulated GPU: %s: %s\n", call, what);
	state->misuses++;
	return INVALID_VALUE;
}

#define NEED(condition) \
	if (!(condition)) return misuse(__func__, "it needs " #condition)

static const int kinds; // of call, which the end of the file counts

static int enter(int kind) {
	state->kinds = kinds;
	int64_t call = ++state->calls, fail = state->fail_call;
	while (state->hang_call == call) usleep(1000);
	if (fail && call == fail) state->failed_kinds |= 1LL << kind;
	return fail && (call == fail || (call > fail && state->fail_rest)) ? UNKNOWN : 0;
}

#define ENTER \
	if (enter(__COUNTER__)) return UNKNOWN
#define ENTER_CONTEXT \
	ENTER; \
	NEED(current && current->kind == CONTEXT)
#define ENTER_STEP \
	ENTER_CONTEXT; \
	if (state->idle) return 0

// An object is of use only on a thread whose context is that of its device.
static int is(const struct object *o, enum kind kind) {
	return o >= objects && o < objects + most_objects && o->kind == kind && o->device == current->device;
}

static struct object *make(enum kind kind) {
	pthread_mutex_lock(&lock);
	struct object *o = objects;
	while (o->kind != FREE) {
		if (++o == objects + most_objects) abort();
	}
	*o = (struct object){kind, current->device};
	never_used += o == never_used;
	pthread_mutex_unlock(&lock);
	state->live++;
	return o;
}

static int destroy(struct object *o) {
	if (o->program) ptx_free(o->program);
	if (o->kind != REGISTERED) free(o->bytes);
	busy -= o->queued > 0;
	pthread_mutex_lock(&lock);
	o->kind = FREE;
	pthread_mutex_unlock(&lock);
	state->live--;
	return 0;
}

// Devices.

static int visible(int device) { return device >= 0 && device < state->devices - state->hidden; }
static int capability(int device) { return state->old >> device & 1 ? 35 : device % 2 ? 61 : 86; }

int cuGetErrorName(int error, const char **name) {
	*name = error == UNKNOWN ? "CUDA_ERROR_UNKNOWN" : error == LAUNCH_FAILED ? "CUDA_ERROR_LAUNCH_FAILED" : NULL;
	return *name ? 0 : INVALID_VALUE;
}

int cuInit(unsigned flags) {
	ENTER;
	NEED(flags == 0);
	const char *allowed = getenv("CUDA_VISIBLE_DEVICES");
	return visible(0) && (!allowed || *allowed) ? 0 : NO_DEVICE;
}

int cuDeviceGetCount(int *count) {
	ENTER;
	*count = state->devices - state->hidden;
	return 0;
}

int cuDeviceGet(int *device, int ordinal) {
	ENTER;
	NEED(visible(ordinal));
	*device = ordinal;
	return 0;
}

int cuDeviceGetName(char *name, int size, int device) {
	ENTER;
	snprintf(name, size, "Simulated GPU %d", device);
	return 0;
}

int cuDeviceGetUuid(uint8_t *uuid, int device) {
	ENTER;
	for (int i = 0; i < 16; i++) uuid[i] = i < 15 ? 0x11 * i : device;
	return 0;
}

int cuDeviceGetAttribute(int *value, int which, int device) {
	ENTER;
	NEED(which == 75 || which == 76);
	*value = which == 75 ? capability(device) / 10 : capability(device) % 10;
	return 0;
}

int cuDevicePrimaryCtxRetain(struct object **context, int device) {
	ENTER;
	NEED(visible(device));
	pthread_mutex_lock(&lock);
	*context = &contexts[device];
	contexts[device].kind = CONTEXT, contexts[device].device = device, contexts[device].size++;
	pthread_mutex_unlock(&lock);
	state->live++;
	return 0;
}

int cuDevicePrimaryCtxRelease_v2(int device) {
	ENTER;
	NEED(visible(device) && contexts[device].size > 0);
	pthread_mutex_lock(&lock);
	if (--contexts[device].size == 0) contexts[device].kind = FREE;
	pthread_mutex_unlock(&lock);
	state->live--;
	return 0;
}

int cuCtxSetCurrent(struct object *context) {
	ENTER;
	NEED(context >= contexts && context < contexts + most_devices && context->kind == CONTEXT);
	current = context;
	return 0;
}

// Modules.

int cuModuleLoadData(struct object **module, const char *text) {
	ENTER_CONTEXT;
	char error[error_size];
	struct program *program = ptx_parse(text, error);
	if (!program) return misuse(__func__, error), INVALID_PTX;
	// The newer devices stand for a driver that has dropped the older target.
	int has = capability(current->device), target = program->target;
	if (target > has || (has >= 75 && target < 75)) return ptx_free(program), misuse(__func__, "the PTX has the wrong target"), INVALID_PTX;
	(*module = make(MODULE))->program = program;
	return 0;
}

// A function's handle is its module's address plus its index.
int cuModuleGetFunction(char **function, struct object *module, const char *name) {
	ENTER_CONTEXT;
	NEED(is(module, MODULE));
	for (int i = 0; i < module->program->kernel_count; i++) {
		if (!strcmp(module->program->kernels[i].name, name)) return *function = (char *)module + i, 0;
	}
	return NOT_FOUND;
}

int cuModuleUnload(struct object *module) {
	ENTER_CONTEXT;
	NEED(is(module, MODULE));
	return destroy(module);
}

// Memory. A device pointer is an object's index and an offset, at an address that no process can have.

static const uint64_t device_base = 0xd0ull << 48;

static uint64_t address_of(const struct object *memory) { return device_base + ((uint64_t)(memory - objects) << 32); }

static struct object *device_memory(uint64_t address, size_t size) {
	uint64_t index = (address - device_base) >> 32;
	return index < most_objects && is(&objects[index], MEMORY) && (uint32_t)address + size <= objects[index].size ? &objects[index] : NULL;
}

static struct object *pinned_memory(const uint8_t *bytes, size_t size) {
	struct object *found = NULL;
	pthread_mutex_lock(&lock);
	for (struct object *o = objects; !found && o < never_used; o++) {
		if ((is(o, PINNED) || o->kind == REGISTERED) && bytes >= o->bytes && bytes + size <= o->bytes + o->size) found = o;
	}
	pthread_mutex_unlock(&lock);
	return found;
}

static struct object *allocate(enum kind kind, size_t size) {
	uint8_t *bytes = memset(malloc(size), poison, size);
	struct object *o = make(kind);
	pthread_mutex_lock(&lock);
	o->bytes = bytes, o->size = size;
	pthread_mutex_unlock(&lock);
	return o;
}

// in_use reports whether a stream has yet to touch some memory. If a call has failed the host may have been unable to
// wait for that stream, and the real driver would then wait itself; so the work is dropped.
static int in_use(const struct object *memory) {
	int used = 0;
	pthread_mutex_lock(&lock);
	for (struct object *o = objects; o < never_used; o++) {
		for (int i = 0; o->kind == STREAM && i < o->queued; i++) {
			if (o->queue[i].memory == memory) used = !state->fail_call, o->queued = 0, busy--;
		}
	}
	pthread_mutex_unlock(&lock);
	return used;
}

int cuMemAlloc_v2(uint64_t *address, size_t size) {
	ENTER_CONTEXT;
	*address = address_of(allocate(MEMORY, size));
	return 0;
}

int cuMemFree_v2(uint64_t address) {
	ENTER_CONTEXT;
	struct object *memory = device_memory(address, 0);
	NEED(memory && address == address_of(memory) && !in_use(memory));
	return destroy(memory);
}

int cuMemHostAlloc(void **bytes, size_t size, unsigned flags) {
	ENTER_CONTEXT;
	NEED(flags == 0);
	*bytes = allocate(PINNED, size)->bytes;
	return 0;
}

int cuMemFreeHost(void *bytes) {
	ENTER_CONTEXT;
	struct object *memory = pinned_memory(bytes, 1);
	NEED(memory && memory->kind == PINNED && bytes == memory->bytes);
	return destroy(memory);
}

int cuMemHostRegister_v2(uint8_t *bytes, size_t size, unsigned flags) {
	ENTER_CONTEXT;
	NEED(flags == 1 && (uintptr_t)bytes % 4096 == 0 && !pinned_memory(bytes, 1)); // the flag is for use by all devices
	struct object *o = make(REGISTERED);
	pthread_mutex_lock(&lock);
	o->bytes = bytes, o->size = size;
	pthread_mutex_unlock(&lock);
	state->registrations++;
	return 0;
}

int cuMemHostUnregister(uint8_t *bytes) {
	ENTER_CONTEXT;
	struct object *memory = pinned_memory(bytes, 1);
	NEED(memory && is(memory, REGISTERED) && bytes == memory->bytes && msync(bytes, memory->size, MS_ASYNC) == 0); // so it is still mapped
	return destroy(memory);
}

// Streams.

static int enqueue(struct object *stream, struct step step) {
	NEED(is(stream, STREAM) && stream->queued < most_queued);
	pthread_mutex_lock(&lock);
	stream->queue[stream->queued] = step;
	if (stream->queued++ == 0 && ++busy > state->most_busy) state->most_busy = busy;
	pthread_mutex_unlock(&lock);
	return 0;
}

int cuMemcpyHtoDAsync_v2(uint64_t to, const void *from, size_t size, struct object *stream) {
	ENTER_STEP;
	struct object *memory = device_memory(to, size);
	NEED(memory && pinned_memory(from, size));
	return enqueue(stream, (struct step){COPY_IN, memory, memory->bytes + (uint32_t)to, from, size, .rows = 1});
}

int cuMemcpyDtoHAsync_v2(void *to, uint64_t from, size_t size, struct object *stream) {
	ENTER_STEP;
	struct object *memory = device_memory(from, size);
	NEED(memory && pinned_memory(to, size));
	return enqueue(stream, (struct step){COPY_OUT, memory, to, memory->bytes + (uint32_t)from, size, .rows = 1});
}

struct end {
	size_t x, y;
	unsigned type; // 1 for the host, and 2 for the device
	uint8_t *host;
	uint64_t device;
	void *array;
	size_t pitch;
};

struct rows {
	struct end from, to;
	size_t width, height;
};

int cuMemcpy2DAsync_v2(const struct rows *r, struct object *stream) {
	ENTER_STEP;
	const int in = r->from.type == 1;
	const struct end *host = in ? &r->from : &r->to, *device = in ? &r->to : &r->from;
	NEED(host->type == 1 && device->type == 2 && !(host->x | host->y | device->x | device->y));
	NEED(r->width && r->height && host->pitch >= r->width && device->pitch >= r->width);
	struct object *memory = device_memory(device->device, (r->height - 1) * device->pitch + r->width);
	NEED(memory && pinned_memory(host->host, (r->height - 1) * host->pitch + r->width));
	uint8_t *there = memory->bytes + (uint32_t)device->device;
	return enqueue(stream, (struct step){in ? COPY_IN : COPY_OUT, memory, in ? there : host->host, in ? host->host : there, r->width,
		.rows = r->height, r->to.pitch, r->from.pitch});
}

int cuMemsetD8Async(uint64_t to, unsigned char value, size_t size, struct object *stream) {
	ENTER_STEP;
	struct object *memory = device_memory(to, size);
	NEED(memory);
	return enqueue(stream, (struct step){FILL, memory, memory->bytes + (uint32_t)to, NULL, size, value});
}

int cuLaunchKernel(char *function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz, unsigned shared,
		struct object *stream, uint64_t **arguments, void **extra) {
	ENTER_STEP;
	struct object *module = objects + (function - (char *)objects) / sizeof *objects, *memory = device_memory(*arguments[0], 0);
	NEED(is(module, MODULE) && memory && gx > 0 && gy * gz * by * bz == 1 && !shared && !extra);
	const struct kernel *kernel = &module->program->kernels[function - (char *)module];
	NEED(bx > 0 && bx % warp_size == 0 && (int)bx <= kernel->most_threads);
	struct launch launch = {module->program, kernel, gx, bx, {*arguments[0], *arguments[1]}, address_of(memory), memory->bytes, memory->size};
	return enqueue(stream, (struct step){LAUNCH, memory, .launch = launch});
}

static int run_kernel(struct launch launch, int device) {
	struct program *broken = NULL;
	if (++state->launches[device] >= state->wrong_from && state->wrong_from) { // as if its arithmetic had failed
		launch.program = broken = memcpy(malloc(sizeof *broken), launch.program, sizeof *broken);
		for (size_t at = 0; at < broken->constant_size; at += 7) broken->constant[at] ^= 0x10;
	}
	// One entry of the table for GHASH seems wrong, but only while the kernel runs.
	uint8_t *entry = launch.memory + (launch.arguments[0] - launch.address) + 100;
	const uint8_t stuck = state->wrong_hashes && !strcmp(launch.kernel->name, "fold_slots") && --state->wrong_hashes <= 0;
	char error[error_size];
	*entry ^= stuck;
	int sound = ptx_run(&launch, error);
	*entry ^= stuck;
	free(broken);
	state->unwiped += sound && launch.key_left;
	if (!sound) fprintf(stderr, "simulated GPU: %s\n", error);
	return sound ? 0 : LAUNCH_FAILED;
}

// note_residue counts the allocations that hold anything but zeros and what they came with.
static void note_residue(struct object *memory) {
	uint8_t any = 0;
	for (size_t at = 0, size = memory->size; at < size; at++) any |= memory->bytes[at] == poison ? 0 : memory->bytes[at];
	state->unwiped += (any != 0) - memory->unwiped;
	memory->unwiped = any != 0;
}

// copy returns 0 if the device dies half way.
static int copy(const struct step *s) {
	const int64_t number = ++state->copies;
	const size_t all = s->rows * s->size, done = number == state->tear_copy ? all / 2 + 24 : all;
	for (size_t row = 0, at = 0; at < done; row++, at += s->size) {
		memcpy(s->to + row * s->to_pitch, s->from + row * s->from_pitch, done - at < s->size ? done - at : s->size);
	}
	const size_t at = state->flip_at % all;
	if (number == state->flip_copy) s->to[at / s->size * s->to_pitch + at % s->size] ^= 4;
	if (done < all) state->fail_rest = state->fail_call = 1;
	return done == all;
}

static int drain(struct object *stream) {
	for (int waited = 0; state->most_busy < state->gather && waited < 50000; waited++) usleep(1000);
	int result = 0;
	for (struct step *s = stream->queue; !result && s < stream->queue + stream->queued; s++) {
		if (s->what == FILL) {
			memset(s->to, s->value, s->size);
		} else if (++state->steps == state->drop_step) {
			continue;
		} else if (s->what == LAUNCH) {
			result = run_kernel(s->launch, stream->device);
		} else if (!copy(s)) {
			result = UNKNOWN;
		}
	}
	if (stream->queued) note_residue(stream->queue->memory);
	pthread_mutex_lock(&lock);
	busy -= stream->queued > 0;
	stream->queued = 0;
	pthread_mutex_unlock(&lock);
	return result;
}

int cuStreamCreate(struct object **stream, unsigned flags) {
	ENTER_CONTEXT;
	NEED(flags == 1); // or it would wait for the default stream
	*stream = make(STREAM);
	return 0;
}

int cuStreamSynchronize(struct object *stream) {
	ENTER_CONTEXT;
	NEED(is(stream, STREAM));
	return drain(stream);
}

int cuStreamDestroy_v2(struct object *stream) {
	ENTER_CONTEXT;
	NEED(is(stream, STREAM));
	return destroy(stream);
}

int cuEventCreate(struct object **event, unsigned flags) {
	ENTER_CONTEXT;
	NEED(flags & 1); // or waiting would spin
	*event = make(EVENT);
	return 0;
}

int cuEventRecord(struct object *event, struct object *stream) {
	ENTER_CONTEXT;
	NEED(is(event, EVENT) && is(stream, STREAM));
	event->stream = stream, event->size = stream->queued;
	return 0;
}

int cuEventSynchronize(struct object *event) {
	ENTER_CONTEXT;
	NEED(is(event, EVENT) && is(event->stream, STREAM) && (int)event->size == event->stream->queued);
	return drain(event->stream);
}

int cuEventDestroy_v2(struct object *event) {
	ENTER_CONTEXT;
	NEED(is(event, EVENT));
	return destroy(event);
}

static const int kinds = __COUNTER__;
