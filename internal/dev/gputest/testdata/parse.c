// Reads PTX, a line at a time, as clang writes it.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "ptx.h"

// In a form's operands, r is a 32-bit value, d a 64-bit one, p a predicate, a an address, and l a label.
static const struct form {
	const char *name, *operands;
	enum opcode opcode;
} forms[] = {
	{"mov.u32", "rr", MOV32}, {"add.s32", "rrr", ADD32}, {"mul.lo.s32", "rrr", MUL32}, {"mad.lo.s32", "rrrr", MAD32},
	{"and.b32", "rrr", AND32}, {"or.b32", "rrr", OR32}, {"xor.b32", "rrr", XOR32},
	{"shl.b32", "rrr", SHL32}, {"shr.u32", "rrr", SHR32}, {"bfe.u32", "rrrr", BFE32},
	{"prmt.b32", "rrrr", PRMT}, {"selp.b32", "rrrp", SELP32},
	{"setp.eq.s32", "prr", EQ32}, {"setp.ne.s32", "prr", NE32},
	{"setp.lt.u32", "prr", LT32}, {"setp.gt.u32", "prr", GT32}, {"setp.ge.u32", "prr", GE32},
	{"mov.u64", "dd", MOV64}, {"cvta.to.global.u64", "dd", MOV64}, {"add.s64", "ddd", ADD64}, {"or.b64", "ddd", OR64},
	{"shl.b64", "ddr", SHL64}, {"shr.u64", "ddr", SHR64},
	{"mul.wide.u32", "drr", MUL_WIDE}, {"cvt.u64.u32", "dr", WIDEN}, {"cvt.u32.u64", "rd", NARROW},
	{"ld.param.u64", "da", LD_PARAM}, {"ld.const.u32", "ra", LD_CONST},
	{"ld.global.nc.u32", "ra", LD_GLOBAL}, {"ld.global.nc.v4.u32", "rrrra", LD_GLOBAL},
	{"ld.global.v4.u32", "rrrra", LD_GLOBAL}, {"st.global.v4.u32", "arrrr", ST_GLOBAL},
	{"ld.shared.u32", "ra", LD_SHARED}, {"ld.shared.v4.u32", "rrrra", LD_SHARED},
	{"st.shared.u32", "ar", ST_SHARED}, {"st.volatile.shared.u32", "ar", ST_SHARED}, {"st.shared.v4.u32", "arrrr", ST_SHARED},
	{"bra", "l", BRANCH}, {"bra.uni", "l", BRANCH}, {"bar.sync", "r", BARRIER}, {"ret", "", RETURN},
};

enum { most_labels = 1000, most_lines = 10000 };

struct parser {
	struct program *program;
	struct kernel *kernel;
	int line, first[128], declared[128]; // of each kind of register, by its letter
	int label_at[most_labels];           // one more than the instruction's index
};

static int number(const char *word, int64_t *value) {
	char *end;
	*value = strtoll(word, &end, 10);
	return end != word && !*end;
}

static int constant(struct kernel *k, int wide, uint64_t value) {
	for (int i = 0; i < k->constant_count; i++) {
		if (k->constants[i].wide == wide && k->constants[i].value == value) return k->constants[i].reg;
	}
	int reg = wide ? k->wide++ : k->narrow++;
	k->constants[k->constant_count++] = (struct constant){wide, reg, value};
	return reg;
}

static int label(const char *word) {
	unsigned n;
	return sscanf(word, "$L__BB%*u_%u", &n) == 1 && n < most_labels ? (int)n : -1;
}

// operand returns a register, or -1.
static int operand(struct parser *p, char kind, const char *word) {
	const char *prefix = kind == 'd' ? "%rd" : kind == 'p' ? "%p" : "%r";
	size_t name = strlen(p->kernel->name);
	int64_t n;
	if (!strncmp(word, prefix, strlen(prefix)) && number(word + strlen(prefix), &n)) {
		return n >= 0 && n < p->declared[(int)kind] ? p->first[(int)kind] + n : -1;
	}
	if (kind == 'r' && !strcmp(word, "%tid.x")) return THREAD_INDEX;
	if (kind == 'r' && !strcmp(word, "%ctaid.x")) return BLOCK_INDEX;
	if (kind != 'p' && number(word, &n)) return constant(p->kernel, kind == 'd', n);
	if (kind != 'd') return -1;
	for (int i = 0; i < p->program->symbol_count; i++) {
		if (!strcmp(word, p->program->symbols[i].name)) return constant(p->kernel, 1, p->program->symbols[i].start);
	}
	if (!strncmp(word, p->kernel->name, name) && !strncmp(word + name, "_param_", 7) && number(word + name + 7, &n) && n >= 0 && n < 2) {
		return constant(p->kernel, 1, n);
	}
	return -1;
}

static int instruction(struct parser *p, char *line) {
	const char *between = " \t,;{}[]";
	char *rest, *word = strtok_r(line, between, &rest);
	struct instruction in = {.line = p->line, .guard = -1};
	int guarded = word[0] == '@';
	if (guarded) {
		in.negated = word[1] == '!';
		if ((in.guard = operand(p, 'p', word + 1 + in.negated)) < 0 || !(word = strtok_r(NULL, between, &rest))) return 0;
	}
	const struct form *form = forms, *end = forms + sizeof forms / sizeof *forms;
	while (form < end && strcmp(form->name, word)) form++;
	if (form == end || (guarded && form->opcode != BRANCH)) return 0;
	in.opcode = form->opcode;
	for (const char *kind = form->operands; *kind; kind++) {
		if (!(word = strtok_r(NULL, between, &rest))) return 0;
		if (*kind == 'l') {
			if ((in.offset = label(word)) < 0) return 0;
			continue;
		}
		char *plus = *kind == 'a' ? strchr(word, '+') : NULL;
		if (plus && (*plus = 0, !number(plus + 1, &in.offset))) return 0;
		if ((in.operands[in.count++] = operand(p, *kind == 'a' ? 'd' : *kind, word)) < 0) return 0;
	}
	p->kernel->code[p->kernel->length++] = in;
	return !strtok_r(NULL, between, &rest);
}

static int variable(struct program *program, char *line) {
	struct symbol *s = &program->symbols[program->symbol_count];
	char space[8];
	size_t align;
	if (program->symbol_count++ == most_symbols - 1 || sscanf(line, ".%7s .align %zu .b8 %63[^[][%zu]", space, &align, s->name, &s->size) != 4) return 0;
	s->shared = !strcmp(space, "shared");
	size_t *used = s->shared ? &program->shared_size : &program->constant_size;
	// No better aligned than was asked for, and with a gap that an overrun falls into.
	s->start = (*used / 32 + 1) * 32 + align;
	*used = s->start + s->size;
	if (s->shared) return *used <= 48 << 10;
	char *at = strchr(line, '{');
	for (size_t i = 0; at && i < s->size && *used <= sizeof program->constant; i++) {
		program->constant[s->start + i] = strtol(at + 1, &at, 10);
		if (*at != ',') return *at == '}' && i == s->size - 1;
	}
	return 0;
}

static int registers(struct parser *p, char kind, int count) {
	int *used = kind == 'd' ? &p->kernel->wide : &p->kernel->narrow;
	p->first[(int)kind] = *used;
	*used += p->declared[(int)kind] = count;
	return 1;
}

static int end_kernel(struct parser *p) {
	struct kernel *k = p->kernel;
	for (struct instruction *in = k->code; in < k->code + k->length; in++) {
		if (in->opcode == BRANCH && (in->offset = p->label_at[in->offset] - 1) < 0) return 0;
	}
	memset(p->label_at, 0, sizeof p->label_at);
	p->kernel = NULL;
	return 1;
}

static int starts(const char *line, const char *prefix) { return !strncmp(line, prefix, strlen(prefix)); }

static int parse_line(struct parser *p, char *line) {
	struct program *program = p->program;
	int n;
	if (!*line || starts(line, "//")) return 1;
	if (starts(line, ".const ") || starts(line, ".shared ")) return variable(program, line);
	if (!p->kernel) {
		if (starts(line, ".visible .entry ") && program->kernel_count < most_kernels) {
			struct kernel *k = p->kernel = &program->kernels[program->kernel_count++];
			*k = (struct kernel){.narrow = first_register, .code = calloc(most_lines, sizeof *k->code), .constants = calloc(5 * most_lines, sizeof *k->constants)};
			return sscanf(line, ".visible .entry %63[^(]", k->name) == 1;
		}
		return sscanf(line, ".target sm_%d", &program->target) == 1 || !strcmp(line, ".version 6.3") || !strcmp(line, ".address_size 64");
	}
	if (starts(line, ".param .u64 ") || starts(line, ".pragma ") || !strcmp(line, ")") || !strcmp(line, "{")) return 1;
	if (sscanf(line, ".maxntid %d, 1, 1", &p->kernel->most_threads) == 1) return 1;
	if (sscanf(line, ".reg .pred %%p<%d>", &n) == 1) return registers(p, 'p', n);
	if (sscanf(line, ".reg .b32 %%r<%d>", &n) == 1) return registers(p, 'r', n);
	if (sscanf(line, ".reg .b64 %%rd<%d>", &n) == 1) return registers(p, 'd', n);
	if (!strcmp(line, "}")) return end_kernel(p);
	if ((n = label(line)) >= 0) return p->label_at[n] = p->kernel->length + 1;
	return p->line < most_lines && instruction(p, line);
}

struct program *ptx_parse(const char *text, char *error) {
	struct parser p = {.program = calloc(1, sizeof *p.program)};
	char *copy = strdup(text), *rest = copy;
	int sound = 1;
	for (char *line; sound && (line = strsep(&rest, "\n"));) {
		p.line++;
		line += strspn(line, " \t");
		snprintf(error, error_size, "line %d of the PTX is not understood: %.80s", p.line, line);
		sound = parse_line(&p, line);
	}
	free(copy);
	if (sound && !p.kernel) return p.program;
	ptx_free(p.program);
	return NULL;
}

void ptx_free(struct program *program) {
	for (int i = 0; i < program->kernel_count; i++) {
		free(program->kernels[i].code);
		free(program->kernels[i].constants);
	}
	free(program);
}
