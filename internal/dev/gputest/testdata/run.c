// Runs a kernel, a warp at a time and each as far as the next barrier.
//
// Races are found by rule and not by luck: between two barriers, a word of shared memory that one thread writes may be
// touched by no other, and a word may be read only once this block has written it.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "ptx.h"

typedef uint32_t narrow[warp_size];
typedef uint64_t wide[warp_size];

enum { most_steps = 100 << 20, several = 0xffff /* threads */ };

struct warp {
	narrow *r;
	wide *d;
	int first_thread, at[warp_size];
	uint32_t waiting, ended; // lanes
};

// Epochs count barriers, from 1. A stamp is an epoch and a thread in one number.
struct word {
	uint32_t value, declared, written, read;
};

static inline uint32_t stamp(uint32_t epoch, uint32_t thread) { return epoch << 16 | thread; }

// by_another reports whether a stamp is of the same epoch as mine, but not of the same thread.
static inline int by_another(uint32_t stamp, uint32_t mine) { return (stamp ^ mine) - 1 < 0xffff; }

struct block {
	struct launch *launch;
	struct word *shared;
	int epoch;
	long steps;
	const char *fault;
};

static int fail(struct block *b, const char *why) {
	b->fault = why;
	return 0;
}

static inline int shared_access(struct block *b, const struct instruction *in, struct warp *w, uint32_t lanes, const int store, const int words) {
	const uint64_t *addresses = w->d[in->operands[store ? 0 : words]], offset = in->offset, size = b->launch->program->shared_size;
	const uint32_t first = stamp(b->epoch, w->first_thread);
	struct word *const shared = b->shared;
	uint32_t *values[4];
	for (int i = 0; i < words; i++) values[i] = w->r[in->operands[store + i]];
	for (; lanes; lanes &= lanes - 1) {
		const uint32_t lane = __builtin_ctz(lanes), mine = first + lane;
		const uint64_t address = addresses[lane] + offset;
		if (address & (4 * words - 1) || address >= size) return fail(b, "a bad address in shared memory");
		for (int i = 0; i < words; i++) {
			struct word *word = &shared[address / 4 + i];
			if (by_another(word->written, mine)) return fail(b, "a race with a write to shared memory");
			if (store) {
				if (!word->declared) return fail(b, "a bad address in shared memory");
				if (by_another(word->read, mine)) return fail(b, "a race with a read of shared memory");
				word->value = values[i][lane], word->written = mine;
			} else {
				if (!word->written) return fail(b, "a read of shared memory that was never written");
				word->read = mine | by_another(word->read, mine) * several;
				values[i][lane] = word->value;
			}
		}
	}
	return 1;
}

static int memory_access(struct block *b, const struct instruction *in, struct warp *w, uint32_t lanes) {
	const struct launch *l = b->launch;
	const int store = in->opcode == ST_GLOBAL, global = in->opcode != LD_CONST, words = in->count - 1;
	const size_t size = global ? l->size : l->program->constant_size;
	for (; lanes; lanes &= lanes - 1) {
		const int lane = __builtin_ctz(lanes);
		const uint64_t at = w->d[in->operands[store ? 0 : words]][lane] + in->offset - (global ? l->address : 0);
		if (at & (4 * words - 1) || at >= size || at + 4 * words > size) return fail(b, "a bad address");
		for (int i = 0; i < words; i++) {
			uint32_t value = w->r[in->operands[store + i]][lane];
			if (store) memcpy(l->memory + at + 4 * i, &value, 4);
			else memcpy(&value, (global ? l->memory : l->program->constant) + at + 4 * i, 4);
			w->r[in->operands[store + i]][lane] = value;
		}
	}
	return 1;
}

#define R(i) rs[i][lane]
#define D(i) ds[i][lane]
#define EACH for (int lane = 0; lane < warp_size; lane++)

static inline uint32_t permute(uint32_t low, uint32_t high, uint32_t selector) {
	uint32_t result = 0;
#pragma GCC unroll 4
	for (int i = 0; i < 4; i++, selector >>= 4) {
		uint32_t byte = (selector & 4 ? high : low) >> 8 * (selector & 3) & 0xff;
		result |= (selector & 8 ? (byte >> 7) * 0xff : byte) << 8 * i;
	}
	return result;
}

// Unlike C's, a shift by the whole width or more gives zero.
static inline uint32_t left(uint32_t value, uint32_t by) { return by < 32 ? value << (by & 31) : 0; }
static inline uint32_t right(uint32_t value, uint32_t by) { return by < 32 ? value >> (by & 31) : 0; }

// Only the lanes that are running take a result.
#define TAKE(to, from) \
	if (lanes == ~0u) memcpy(to, from, sizeof from); \
	else EACH if (lanes >> lane & 1) to[lane] = from[lane]

static inline void compute(const struct instruction *in, struct warp *w, uint32_t lanes) {
	// Looked up beforehand, or the compiler does not turn the loops into vector code.
	const int *o = in->operands;
	const uint32_t *const rs[] = {NULL, w->r[o[1]], w->r[o[2]], w->r[o[3]]};
	const uint64_t *const ds[] = {NULL, w->d[o[1]], w->d[o[2]]};
	narrow r;
	wide d;
	switch (in->opcode) {
	case MOV32: EACH r[lane] = R(1); break;
	case ADD32: EACH r[lane] = R(1) + R(2); break;
	case MUL32: EACH r[lane] = R(1) * R(2); break;
	case MAD32: EACH r[lane] = R(1) * R(2) + R(3); break;
	case AND32: EACH r[lane] = R(1) & R(2); break;
	case OR32: EACH r[lane] = R(1) | R(2); break;
	case XOR32: EACH r[lane] = R(1) ^ R(2); break;
	case SHL32: EACH r[lane] = left(R(1), R(2)); break;
	case SHR32: EACH r[lane] = right(R(1), R(2)); break;
	case BFE32: EACH r[lane] = right(R(1), R(2) & 0xff) & (left(1, R(3) & 0xff) - 1); break;
	case PRMT: EACH r[lane] = permute(R(1), R(2), R(3)); break;
	case SELP32: EACH r[lane] = R(3) ? R(1) : R(2); break;
	case EQ32: EACH r[lane] = R(1) == R(2); break;
	case NE32: EACH r[lane] = R(1) != R(2); break;
	case LT32: EACH r[lane] = R(1) < R(2); break;
	case GT32: EACH r[lane] = R(1) > R(2); break;
	case GE32: EACH r[lane] = R(1) >= R(2); break;
	case NARROW: EACH r[lane] = D(1); break;
	case MOV64: EACH d[lane] = D(1); goto is_wide;
	case ADD64: EACH d[lane] = D(1) + D(2); goto is_wide;
	case OR64: EACH d[lane] = D(1) | D(2); goto is_wide;
	case SHL64: EACH d[lane] = R(2) < 64 ? D(1) << R(2) : 0; goto is_wide;
	case SHR64: EACH d[lane] = R(2) < 64 ? D(1) >> R(2) : 0; goto is_wide;
	case MUL_WIDE: EACH d[lane] = (uint64_t)R(1) * R(2); goto is_wide;
	case WIDEN: EACH d[lane] = R(1); goto is_wide;
	default: abort();
	}
	TAKE(w->r[o[0]], r);
	return;
is_wide:
	TAKE(w->d[o[0]], d);
}

// run_warp goes on until every lane waits or has ended. The lanes that are furthest behind go first, so that those that
// have parted meet again.
static int run_warp(struct block *b, struct warp *w, int *line) {
	const struct kernel *k = b->launch->kernel;
	for (uint32_t runnable; (runnable = ~(w->waiting | w->ended));) {
		int at = k->length, meet = k->length;
		uint32_t lanes = 0, taken = 0;
		EACH if (runnable >> lane & 1 && w->at[lane] < at) at = w->at[lane];
		EACH if (runnable >> lane & 1) {
			if (w->at[lane] == at) lanes |= 1u << lane;
			else if (w->at[lane] < meet) meet = w->at[lane];
		}
		if (at == k->length) return fail(b, "running off the kernel's end");

		const struct instruction *in;
		do {
			in = &k->code[at++];
			*line = in->line;
			if (++b->steps > most_steps) return fail(b, "an endless loop");
			switch (in->opcode) {
			case LD_SHARED: // with constants, since most of the time goes here
				if (!(in->count == 2 ? shared_access(b, in, w, lanes, 0, 1) : shared_access(b, in, w, lanes, 0, 4))) return 0;
				break;
			case ST_SHARED:
				if (!shared_access(b, in, w, lanes, 1, in->count - 1)) return 0;
				break;
			case LD_CONST: case LD_GLOBAL: case ST_GLOBAL:
				if (!memory_access(b, in, w, lanes)) return 0;
				break;
			case LD_PARAM: EACH if (lanes >> lane & 1) w->d[in->operands[0]][lane] = b->launch->arguments[w->d[in->operands[1]][lane] & 1]; break;
			case BRANCH: EACH taken |= (uint32_t)(in->guard < 0 || w->r[in->guard][lane] != (uint32_t)in->negated) << lane; break;
			case BARRIER: w->waiting |= lanes; break;
			case RETURN: w->ended |= lanes; break;
			default: compute(in, w, lanes);
			}
		} while (in->opcode < BRANCH && at < meet);
		EACH if (lanes >> lane & 1) w->at[lane] = taken >> lane & 1 ? in->offset : at;
	}
	return 1;
}

static void start_warp(struct warp *w, const struct kernel *k, unsigned block) {
	memset(w->r, 0xa5, k->narrow * sizeof *w->r);
	memset(w->d, 0xa5, k->wide * sizeof *w->d);
	for (const struct constant *c = k->constants; c < k->constants + k->constant_count; c++) {
		if (c->wide) EACH w->d[c->reg][lane] = c->value;
		else EACH w->r[c->reg][lane] = c->value;
	}
	EACH w->r[THREAD_INDEX][lane] = w->first_thread + lane, w->r[BLOCK_INDEX][lane] = block, w->at[lane] = 0;
	w->ended = 0;
}

static int run_block(struct block *b, struct warp *warps, int count, int *line) {
	for (b->epoch = 1;; b->epoch++) {
		uint32_t waiting = 0, ended = 0;
		for (struct warp *w = warps; w < warps + count; w++) {
			w->waiting = 0;
			if (!run_warp(b, w, line)) return 0;
			waiting |= w->waiting, ended |= w->ended;
		}
		if (!waiting) return 1;
		for (struct warp *w = warps; w < warps + count; w++) {
			EACH if (ended || w->at[lane] != warps->at[0]) return fail(b, "a barrier that not all threads reach");
		}
	}
}

int ptx_run(struct launch *l, char *error) {
	const struct program *p = l->program;
	const int count = l->threads / warp_size;
	const size_t shared_size = (p->shared_size / 4 + 4) * sizeof(struct word);
	struct warp *warps = calloc(count, sizeof *warps);
	for (int i = 0; i < count; i++) {
		warps[i] = (struct warp){malloc(l->kernel->narrow * sizeof(narrow)), malloc(l->kernel->wide * sizeof(wide)), i * warp_size};
	}
	struct block b = {l, malloc(shared_size)};
	int line = 0;
	// Backwards, since nothing may depend on their order.
	for (unsigned block = l->blocks; !b.fault && block--;) {
		memset(b.shared, 0, shared_size);
		for (const struct symbol *s = p->symbols; s < p->symbols + p->symbol_count; s++) {
			for (size_t at = 0; s->shared && at < s->size; at += 4) b.shared[(s->start + at) / 4].declared = 1;
		}
		for (int i = 0; i < count; i++) start_warp(&warps[i], l->kernel, block);
		b.steps = 0;
		run_block(&b, warps, count, &line);
		for (const struct symbol *s = p->symbols; s < p->symbols + p->symbol_count; s++) {
			for (size_t at = 0; (strstr(s->name, "roundKeys") || strstr(s->name, "foldTable")) && at < s->size; at += 4) l->key_left |= b.shared[(s->start + at) / 4].value != 0;
		}
	}
	if (b.fault) snprintf(error, error_size, "line %d of the PTX: %s", line, b.fault);
	for (int i = 0; i < count; i++) free(warps[i].r), free(warps[i].d);
	free(warps);
	free(b.shared);
	return !b.fault;
}
