// What a test sets and reads, through a file that it shares with the libraries. gputest.State has the same fields, and says
// what they mean.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { most_devices = 4 };

struct state {
	_Atomic int64_t devices, hidden, exclusive, uncorrected, lost, old;
	_Atomic int64_t fail_call, fail_rest, hang_call, flip_copy, flip_at, drop_step, tear_copy, wrong_from, wrong_hashes, gather, idle;
	_Atomic int64_t calls, copies, steps, launches[most_devices], most_busy, registrations, live, unwiped, misuses, failed_kinds, kinds;
};

static struct state *state;

__attribute__((constructor)) static void map_state(void) {
	const char *path = getenv("FTA_TEST_GPU_STATE");
	int file = path ? open(path, O_RDWR) : -1;
	state = mmap(NULL, sizeof *state, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	if (state == MAP_FAILED || lseek(file, 0, SEEK_END) != sizeof *state) {
		fprintf(stderr, "simulated GPU: FTA_TEST_GPU_STATE does not name a state of the right size\n");
		abort();
	}
	close(file);
}
