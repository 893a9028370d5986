// The peer of `fta bench codec`: OpenSSL's AES-256-CTR and then ISA-L's RS(120,24), on one core, with no tags and no checksums.
// For each tile size that it is given, it prints that and the bytes of data a second.
#include <isa-l/erasure_code.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

// The shards are padded apart and on huge pages, as fta's are, which is worth much to ISA-L too.
enum { K = 120, M = 24, SHARD = 1 << 20, PITCH = SHARD + 320, STRIPES = 5 };

static double now(void) {
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
	static unsigned char matrix[(K + M) * K], tables[32 * K * M], key[32] = {1}, counter[16];
	gf_gen_cauchy1_matrix(matrix, K + M, K);
	ec_init_tables(K, M, matrix + K * K, tables);
	size_t size = (size_t)STRIPES * (K + M) * PITCH;
	unsigned char *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
	if (memory == MAP_FAILED || !cipher || !EVP_EncryptInit_ex(cipher, EVP_aes_256_ctr(), NULL, key, counter)) return 1;
	madvise(memory, size, MADV_HUGEPAGE);
	memset(memory, 1, size);

	for (int arg = 1; arg < argc; arg++) {
		int tile = atoi(argv[arg]), written;
		if (tile <= 0 || SHARD % tile) return 2;
		double began = now();
		for (size_t stripe = 0; stripe < STRIPES; stripe++) {
			for (int at = 0; at < SHARD; at += tile) {
				unsigned char *shards[K + M];
				for (size_t i = 0; i < K + M; i++) {
					shards[i] = memory + (stripe * (K + M) + i) * PITCH + at;
					if (i < K && !EVP_EncryptUpdate(cipher, shards[i], &written, shards[i], tile)) return 1;
				}
				ec_encode_data(tile, K, M, tables, shards, shards + K);
			}
		}
		printf("%d %.0f\n", tile, (double)STRIPES * K * SHARD / (now() - began));
	}
	return 0;
}
