// decode KEYRING SHARD... writes a stripe's file data to standard output. It follows docs/format.md, and uses nothing
// of this project: ISA-L for the code and the checksums, OpenSSL for the keys and the cells.
#include <isa-l.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NEED(condition) \
	if (!(condition)) fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)

static uint64_t little(const uint8_t *at, int bytes) {
	uint64_t n = 0;
	while (bytes--) n = n << 8 | at[bytes];
	return n;
}

static void unhex(uint8_t *out, const char *digits, int bytes) {
	for (int i = 0; i < bytes; i++) NEED(sscanf(digits + 2 * i, "%2hhx", out + i) == 1);
}

static void stripe_key(const char *keyring, const uint8_t *header, uint8_t key[32]) {
	uint8_t id[8], secret[32], info[14 + 60] = "nlda/1 stripe ";
	char line[256], id_hex[17], secret_hex[65];
	FILE *file = fopen(keyring, "r");
	for (int found = 0; !found;) {
		NEED(file && fgets(line, sizeof line, file));
		if (sscanf(line, "key %16s %64s", id_hex, secret_hex) != 2) continue;
		unhex(id, id_hex, 8), unhex(secret, secret_hex, 32);
		found = !memcmp(id, header + 40, 8);
	}
	memcpy(info + 14, header, 60);
	info[14 + 7] = 0; // of shard 0
	OSSL_PARAM parameters[] = {
		OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, "SHA256", 0),
		OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_KEY, secret, 32),
		OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_SALT, (void *)(header + 8), 16),
		OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_INFO, info, sizeof info),
		OSSL_PARAM_construct_end(),
	};
	NEED(EVP_KDF_derive(EVP_KDF_CTX_new(EVP_KDF_fetch(NULL, "HKDF", NULL)), key, 32, parameters) == 1);
}

static void open_cell(const uint8_t *key, uint32_t index, uint8_t *payload, int size, uint8_t *out) {
	uint8_t nonce[12] = {[8] = index >> 24, index >> 16, index >> 8, index};
	EVP_CIPHER_CTX *gcm = EVP_CIPHER_CTX_new();
	int n;
	NEED(EVP_DecryptInit(gcm, EVP_aes_256_gcm(), key, nonce) && EVP_DecryptUpdate(gcm, out, &n, payload, size));
	NEED(EVP_CIPHER_CTX_ctrl(gcm, EVP_CTRL_GCM_SET_TAG, 16, payload + size) && EVP_DecryptFinal(gcm, out + n, &n));
	EVP_CIPHER_CTX_free(gcm);
}

int main(int argc, char **argv) {
	uint8_t *shards[256], key[32];
	for (int i = 2; i < argc; i++) {
		FILE *file = fopen(argv[i], "rb");
		NEED(file && !fseek(file, 0, SEEK_END));
		long size = ftell(file);
		rewind(file);
		NEED(fread(shards[i - 2] = malloc(size), size, 1, file) && !memcmp(shards[i - 2], "NLDA\1", 5));
	}
	NEED(argc > 2);
	int k = shards[0][5], m = shards[0][6], block = little(shards[0] + 48, 4), rows = little(shards[0] + 52, 4), cell = block - 80;
	NEED(argc - 2 >= k);
	stripe_key(argv[1], shards[0], key);

	// The rows of the code's matrix for the first K shards at hand, inverted, turn those shards into the data.
	uint8_t *code = malloc((k + m) * k), *have = malloc(k * k), *inverse = malloc(k * k), *tables = malloc(32 * k * k);
	gf_gen_cauchy1_matrix(code, k + m, k);
	for (int i = 0; i < k; i++) memcpy(have + i * k, code + shards[i][7] * k, k);
	NEED(gf_invert_matrix(have, inverse, k) == 0);
	ec_init_tables(k, k, inverse, tables);

	size_t length = (size_t)k * rows * cell;
	uint8_t *stream = malloc(length), *in[256], *out[256];
	for (int i = 0; i < k; i++) out[i] = malloc(block);
	for (int row = 0; row < rows; row++) {
		for (int i = 0; i < k; i++) {
			in[i] = shards[i] + (size_t)row * block + 60;
			NEED(little(in[i] - 4, 4) == (uint64_t)row && ~crc32_iscsi(in[i], block - 64, ~0u) == little(in[i] + block - 64, 4));
		}
		ec_encode_data(block - 64, k, k, tables, in, out);
		for (int i = 0; i < k; i++) open_cell(key, i * rows + row, out[i], cell, stream + ((size_t)i * rows + row) * cell);
	}
	uint64_t data = little(stream + length - 24, 8);
	NEED(data <= length && fwrite(stream, 1, data, stdout) == data);
	return 0;
}
