// The kernels that seal and encode one row of a stripe, or reconstruct and open it, in one pass over its cells, and the kernel that
// folds each cell into the little that its tag and its checksum depend on.
//
// A row lies in slots of equal size. Each thread owns 16 bytes, one AES block, at the same place in every slot, so threads
// share nothing but tables. plan.go describes the slots, and writes the Plan. fold.go writes the Folding.
//
// This is compiled without the CUDA toolkit, by the command in ptx.go.

#define __global__ __attribute__((global))
#define __device__ __attribute__((device))
#define __shared__ __attribute__((shared))
#define __constant__ __attribute__((constant))
#define INLINE static __device__ inline __attribute__((always_inline))

#include <__clang_cuda_builtin_vars.h>

typedef unsigned u32;
typedef u32 Block __attribute__((ext_vector_type(4))); // 16 bytes, as little-endian words

constexpr u32 threads = 128; // in a thread block
constexpr u32 banks = 32;    // of shared memory
constexpr u32 rounds = 14;
constexpr u32 atOnce = 24; // outputs that a thread sums in its registers. More take further passes

struct Plan {
	u32 key[8];
	u32 columns;    // Blocks in use in a slot
	u32 stride;     // Blocks from one slot to the next
	u32 inputs;
	u32 outputs;
	u32 spare;      // the first slot that is not a shard's
	u32 cells[256]; // the nonce of each input, and then of each output
	u32 slots[256]; // and the slot of each
	u32 matrix[];   // for each input, a byte for each output, padded with zeros to whole words
};

// Tables, which the compiler works out.

constexpr u32 multiply(u32 a, u32 b, u32 polynomial) {
	u32 product = 0;
	for (; b; b >>= 1, a = a << 1 ^ (a >> 7) * polynomial) product ^= a * (b & 1);
	return product;
}

struct Tables {
	u32 round[256];       // SubBytes and then MixColumns, of a byte in a column's first row
	u32 products[256][5]; // c times each value of a byte's bits 0-2, of its bits 3-5, and of its bits 6-7
};

constexpr Tables makeTables() {
	Tables t{};
	u32 powers[255] = {1}, inverse[256] = {};
	for (u32 i = 1; i < 255; i++) powers[i] = multiply(powers[i - 1], 3, 0x11b);
	for (u32 i = 0; i < 255; i++) inverse[powers[i]] = powers[(255 - i) % 255];
	for (u32 x = 0; x < 256; x++) {
		u32 spread = inverse[x] ^ inverse[x] << 1 ^ inverse[x] << 2 ^ inverse[x] << 3 ^ inverse[x] << 4;
		u32 s = (spread ^ spread >> 8 ^ 0x63) & 0xff;
		t.round[x] = multiply(s, 2, 0x11b) | s << 8 | s << 16 | multiply(s, 3, 0x11b) << 24;
		for (u32 i = 0; i < 20; i++) t.products[x][i / 4] |= multiply(x, i % 8 << i / 8 * 3, 0x11d) << i % 4 * 8;
	}
	return t;
}

static __constant__ const Tables tables = makeTables();

// Each thread of a warp has a copy of the round table in a bank of its own. No look-up then waits for another, so the time
// taken does not depend on key or data.
static __shared__ u32 roundTable[256][banks];
static __shared__ Block roundKeys[rounds + 1];
static __shared__ Block lowProducts[256];
static __shared__ u32 topProducts[256];

// pick returns the four bytes, of the eight in low and high, that the four lowest nibbles of selector name.
INLINE u32 pick(u32 low, u32 high, u32 selector) { return __nvvm_prmt(low, high, selector); }

// AES-256, as in FIPS 197.

INLINE u32 lookUp(u32 word, u32 byte) { return roundTable[word >> 8 * byte & 0xff][threadIdx.x % banks]; }

// mixed is a column after a full round, but for the key. Its rows come from a, b, c and d in turn, which is ShiftRows.
INLINE u32 mixed(u32 a, u32 b, u32 c, u32 d) {
	return lookUp(a, 0) ^ pick(lookUp(b, 1), 0, 0x2103) ^ pick(lookUp(c, 2), 0, 0x1032) ^ pick(lookUp(d, 3), 0, 0x0321);
}

// substituted is the same without MixColumns. Byte 1 of an entry is the plain S-box.
INLINE u32 substituted(u32 a, u32 b, u32 c, u32 d) {
	return pick(pick(lookUp(a, 0), lookUp(b, 1), 0x51), pick(lookUp(c, 2), lookUp(d, 3), 0x51), 0x5410);
}

INLINE void expandKey(const Plan *plan) {
	u32 *words = (u32 *)roundKeys;
	for (u32 i = 0; i < 8; i++) words[i] = plan->key[i];
#pragma unroll 1
	for (u32 i = 8; i < 4 * (rounds + 1); i++) {
		u32 w = words[i - 1];
		if (i % 4 == 0) w = substituted(w, w, w, w);
		if (i % 8 == 0) w = pick(w, 0, 0x0321) ^ 1 << (i / 8 - 1);
		words[i] = words[i - 8] ^ w;
	}
}

// keyStream is what GCM adds to one Block of a cell. Its count starts at 2, after the one that masks the tag.
INLINE Block keyStream(u32 cell, u32 column) {
	Block s = Block{0, 0, pick(cell, 0, 0x0123), pick(column + 2, 0, 0x0123)} ^ roundKeys[0];
#pragma unroll 1
	for (u32 round = 1; round < rounds; round++) {
		s = roundKeys[round] ^
			Block{mixed(s.x, s.y, s.z, s.w), mixed(s.y, s.z, s.w, s.x), mixed(s.z, s.w, s.x, s.y), mixed(s.w, s.x, s.y, s.z)};
	}
	return roundKeys[rounds] ^ Block{substituted(s.x, s.y, s.z, s.w), substituted(s.y, s.z, s.w, s.x),
		substituted(s.z, s.w, s.x, s.y), substituted(s.w, s.x, s.y, s.z)};
}

// Products in GF(2^8). A byte is cut into fields of 3, 3 and 2 bits, and pick looks up four bytes' fields at once.

struct Fields {
	Block low, middle, top;
};

INLINE Block asSelectors(Block field) {
	field |= field >> 4;
	return Block{pick(field.x, 0, 0x20), pick(field.y, 0, 0x20), pick(field.z, 0, 0x20), pick(field.w, 0, 0x20)};
}

INLINE Fields cut(Block b) {
	return {asSelectors(b & 0x07070707), asSelectors(b >> 3 & 0x07070707), asSelectors(b >> 6 & 0x03030303)};
}

INLINE Block times(u32 coefficient, const Fields &f) {
	Block t = lowProducts[coefficient], product;
	u32 top = topProducts[coefficient];
#pragma unroll
	for (u32 i = 0; i < 4; i++) product[i] = pick(t.x, t.y, f.low[i]) ^ pick(t.z, t.w, f.middle[i]) ^ pick(top, 0, f.top[i]);
	return product;
}

// code does one column of the row. slots points at that column of the first slot.
template <bool sealing> INLINE void code(const Plan *__restrict__ plan, Block *__restrict__ slots, u32 column) {
	const u32 stride = plan->stride, inputs = plan->inputs, outputs = plan->outputs, words = (outputs + 3) / 4;
	// The witness makes the XOR of everything read and written all ones. A column that never ran fails that check on the host.
	Block witness = ~0u;
	Block total = 0; // of the cipher text of the inputs, and of the cells that are reconstructed
	u32 first = 0;
	do {
		// Parity covers cipher text. So with several passes, sealing happens in the first and opening in the last.
		const bool ciphering = sealing ? first == 0 : first + atOnce >= outputs;
		Block sums[atOnce] = {};
#pragma unroll 1
		for (u32 in = 0; in < inputs; in++) {
			Block *const place = slots + plan->slots[in] * stride, text = *place;
			if (ciphering) {
				Block stream = keyStream(plan->cells[in], column);
				*place = text ^ stream;
				witness ^= stream;
				if (sealing) text ^= stream;
				total ^= text;
			}
			const Fields fields = cut(text);
#pragma unroll
			for (u32 out = 0; out < atOnce; out += 4) {
				if (first + out < outputs) {
					u32 four = plan->matrix[in * words + (first + out) / 4];
#pragma unroll
					for (u32 i = 0; i < 4; i++) sums[out + i] ^= times(four >> 8 * i & 0xff, fields);
				}
			}
		}
#pragma unroll
		for (u32 out = 0; out < atOnce; out++) {
			if (first + out < outputs) {
				slots[(sealing ? plan->slots[inputs + first + out] : plan->spare + first + out) * stride] = sums[out];
				if (sealing) witness ^= sums[out];
			}
		}
		first += atOnce;
	} while (first < outputs);

	// A reconstructed cell is kept both sealed and opened, since its tag is that of the cipher text.
	u32 next = plan->spare;
#pragma unroll 1
	for (u32 out = inputs; !sealing && out < inputs + outputs; out++, next++) {
		const Block stream = keyStream(plan->cells[out], column), text = slots[next * stride];
		slots[plan->slots[out] * stride] = text ^ stream;
		witness ^= stream;
		total ^= text;
	}
	slots[next * stride] = witness;
	slots[(next + 1) * stride] = total;
}

template <bool sealing> INLINE void run(const Plan *__restrict__ plan, Block *__restrict__ slots) {
	const u32 thread = threadIdx.x, column = blockIdx.x * threads + thread;
#pragma unroll 1
	for (u32 x = thread / banks; x < 256; x += threads / banks) roundTable[x][thread % banks] = tables.round[x];
#pragma unroll 1
	for (u32 c = thread; c < 256; c += threads) {
		const u32 *p = tables.products[c];
		lowProducts[c] = Block{p[0], p[1], p[2], p[3]};
		topProducts[c] = p[4];
	}
	__syncthreads();
	if (thread == 0) expandKey(plan);
	__syncthreads();
	if (column < plan->columns) code<sealing>(plan, slots + column, column);
	__syncthreads();
	// Wipe the round keys here: shared memory outlives the kernel, and the host cannot reach it.
	if (thread < 4 * (rounds + 1)) ((volatile u32 *)roundKeys)[thread] = 0;
}

#define KERNEL(size) extern "C" __global__ __attribute__((launch_bounds(size))) void

KERNEL(threads) seal_row(const Plan *__restrict__ plan, Block *__restrict__ slots) { run<true>(plan, slots); }
KERNEL(threads) open_row(const Plan *__restrict__ plan, Block *__restrict__ slots) { run<false>(plan, slots); }

// Folding. GHASH and CRC32C are linear. So a Block can be moved further on in a text, and added to the Block there, without a change to
// either, if it is multiplied by the right constant on the way.

constexpr u32 lanes = 32; // the threads that fold one slot, and the Blocks that are left of it
constexpr u32 entries = 32 * 5 * 16;

struct Folding {
	u32 columns, stride; // as in a Plan
	u32 firstSlot;       // in Blocks from here
	// For each nibble of a Block, what each of its values becomes when it moves on by one Block for each lane. That is four words
	// for GHASH, and one for the CRC. The values of a word lie in different banks, so the time taken does not depend on key or data.
	u32 moved[entries];
};

static __shared__ u32 foldTable[entries];

INLINE u32 moved(const Block &b, u32 nibble, u32 word) { return foldTable[(nibble * 5 + word) * 16 + (b[nibble / 8] >> nibble % 8 * 4 & 15)]; }

// fold_slots gives each slot a thread block, and leaves its fold for GHASH and then its fold for the CRC.
KERNEL(lanes) fold_slots(const Folding *__restrict__ folding, Block *folds) {
	const u32 lane = threadIdx.x, columns = folding->columns;
#pragma unroll 1
	for (u32 i = lane; i < entries; i += lanes) foldTable[i] = folding->moved[i];
	__syncthreads();
	const Block *slot = (const Block *)folding + (folding->firstSlot + blockIdx.x * folding->stride);
	Block hash = 0, sum = 0;
	// The last lane gets the last Block, as if the text began with zeros.
#pragma unroll 1
	for (u32 column = (lane + columns) % lanes; column < columns; column += lanes) {
		Block nextHash = slot[column], nextSum = nextHash;
#pragma unroll
		for (u32 nibble = 0; nibble < 32; nibble++) {
			nextHash ^= Block{moved(hash, nibble, 0), moved(hash, nibble, 1), moved(hash, nibble, 2), moved(hash, nibble, 3)};
			nextSum.x ^= moved(sum, nibble, 4);
		}
		hash = nextHash, sum = nextSum;
	}
	folds[2 * lanes * blockIdx.x + lane] = hash;
	folds[2 * lanes * blockIdx.x + lanes + lane] = sum;
	__syncthreads();
	// Whoever has the table can forge tags.
#pragma unroll 1
	for (u32 i = lane; i < entries; i += lanes) ((volatile u32 *)foldTable)[i] = 0;
}
