// Package startup fits a program that imports it to a limit on its address space, before Go's runtime starts. It does nothing if
// there is no limit. Package vmlimit says how the space is divided.
package startup

/*
#define _GNU_SOURCE
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

enum { KIB = 1 << 10, MIB = 1 << 20, RUNTIME_MIB = 1280, LEAST_MIB = 1536 };

// Each call on a file or a disk that blocks takes a thread, so a transfer can have hundreds.
enum { THREADS = 512, LEAST_STACK = 256 * KIB };

__attribute__((constructor)) static void fit_address_space(void) {
	struct rlimit limit;
	if (getrlimit(RLIMIT_AS, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY) return;
	if (limit.rlim_cur / MIB < LEAST_MIB) {
		fprintf(stderr, "fta: `ulimit -v` allows %d MiB of address space, and fta needs %d MiB, though it uses little of that: "
			"raise it, or run fta in a batch job\n", (int)(limit.rlim_cur / MIB), LEAST_MIB);
		_exit(1);
	}
	size_t room = limit.rlim_cur - (size_t)RUNTIME_MIB * MIB;

	// By default each thread reserves 8 MiB for its stack, and up to eight threads for each processor 64 MiB more for malloc.
	size_t stack = room / 4 / THREADS / (64 * KIB) * (64 * KIB), usual;
	if (stack < LEAST_STACK) stack = LEAST_STACK;
	pthread_attr_t attr;
	if (pthread_getattr_default_np(&attr) == 0) {
		if (pthread_attr_getstacksize(&attr, &usual) == 0 && stack < usual && pthread_attr_setstacksize(&attr, stack) == 0)
			pthread_setattr_default_np(&attr);
		pthread_attr_destroy(&attr);
	}
#ifdef M_ARENA_MAX
	size_t arenas = 1 + room / MIB / 4096;
	if (arenas < 8 * (size_t)sysconf(_SC_NPROCESSORS_ONLN)) mallopt(M_ARENA_MAX, (int)arenas);
#endif
}
*/
import "C"
