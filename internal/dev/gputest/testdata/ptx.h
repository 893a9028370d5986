// An interpreter of the PTX that the kernels use. It refuses any other, so it cannot pass what it does not understand.
#include <stddef.h>
#include <stdint.h>

enum { warp_size = 32, most_symbols = 16, most_kernels = 4, error_size = 200 };

enum opcode {
	MOV32, ADD32, MUL32, MAD32, AND32, OR32, XOR32, SHL32, SHR32, BFE32, PRMT, SELP32, EQ32, NE32, LT32, GT32, GE32,
	MOV64, ADD64, OR64, SHL64, SHR64, MUL_WIDE, WIDEN, NARROW,
	LD_PARAM, LD_CONST, LD_GLOBAL, LD_SHARED, ST_GLOBAL, ST_SHARED, BRANCH, BARRIER, RETURN,
};

// Operands are registers: predicates and 32-bit values in one file, 64-bit values in another. A constant gets a register too.
struct instruction {
	enum opcode opcode;
	int line, operands[5], count;
	int guard, negated; // of a branch; guard is -1 if it has none
	int64_t offset;     // of an address, or where a branch goes
};

enum { THREAD_INDEX, BLOCK_INDEX, first_register };

struct constant {
	int wide, reg;
	uint64_t value;
};

struct kernel {
	char name[64];
	int most_threads, narrow, wide; // the last two count registers
	struct instruction *code;
	struct constant *constants;
	int length, constant_count;
};

struct symbol {
	char name[64];
	int shared;
	size_t start, size;
};

struct program {
	int target;
	struct symbol symbols[most_symbols];
	struct kernel kernels[most_kernels];
	int symbol_count, kernel_count;
	uint8_t constant[64 << 10];
	size_t constant_size, shared_size;
};

// ptx_parse returns NULL, and fills error, if the text is not understood.
struct program *ptx_parse(const char *text, char *error);
void ptx_free(struct program *);

// A launch may touch only one allocation, which is at address on the device and at memory here.
struct launch {
	const struct program *program;
	const struct kernel *kernel;
	unsigned blocks, threads;
	uint64_t arguments[2], address;
	uint8_t *memory;
	size_t size;
	int key_left; // set if a block ends with anything in the shared memory of the round keys or of the table for GHASH
};

// ptx_run returns 0, and fills error, if the kernel faults or races.
int ptx_run(struct launch *, char *error);
