// The part of the librados C API that is bound. It is declared here, rather than taken from librados.h, so that fta builds
// without Ceph; a test compares the two. All of librados's handles are void pointers.
#ifndef FTA_API_H
#define FTA_API_H

#include <stddef.h>
#include <stdint.h>
#include <time.h>

enum {
	FTA_CREATE_IDEMPOTENT = 0,
	FTA_CREATE_EXCLUSIVE = 1,
	FTA_CMPXATTR_OP_EQ = 1,
	FTA_OPERATION_FULL_TRY = 64,
	FTA_CHECKSUM_TYPE_CRC32C = 2,
};

#ifndef CEPH_LIBRADOS_H
typedef unsigned int rados_checksum_type_t;
typedef struct fta_list_item rados_object_list_item;
#endif

struct fta_list_item {
	size_t oid_length;
	char *oid;
	size_t nspace_length;
	char *nspace;
	size_t locator_length;
	char *locator;
};

typedef void (*fta_callback)(void *completion, void *arg);

// F(result, name, parameters, arguments) for each function that has a result, and P for each that has none.
#define FTA_LIBRADOS(F, P) \
	F(int, create, (void **conn, const char *user), (conn, user)) \
	F(int, conf_read_file, (void *conn, const char *path), (conn, path)) \
	F(int, conf_set, (void *conn, const char *option, const char *value), (conn, option, value)) \
	F(int, conf_get, (void *conn, const char *option, char *value, size_t len), (conn, option, value, len)) \
	F(int, connect, (void *conn), (conn)) \
	P(void, shutdown, (void *conn), (conn)) \
	F(int, mon_command, \
		(void *conn, const char **cmd, size_t cmds, const char *in, size_t in_len, char **out, size_t *out_len, char **status, size_t *status_len), \
		(conn, cmd, cmds, in, in_len, out, out_len, status, status_len)) \
	P(void, buffer_free, (char *buf), (buf)) \
	F(int, ioctx_create, (void *conn, const char *pool, void **io), (conn, pool, io)) \
	P(void, ioctx_destroy, (void *io), (io)) \
	P(void, ioctx_set_namespace, (void *io, const char *space), (io, space)) \
	P(void, ioctx_locator_set_key, (void *io, const char *key), (io, key)) \
	\
	F(int, aio_create_completion2, (void *arg, fta_callback done, void **c), (arg, done, c)) \
	F(int, aio_cancel, (void *io, void *c), (io, c)) \
	F(int, aio_get_return_value, (void *c), (c)) \
	F(uint64_t, aio_get_version, (void *c), (c)) \
	P(void, aio_release, (void *c), (c)) \
	F(int, aio_read, (void *io, const char *oid, void *c, char *buf, size_t len, uint64_t at), (io, oid, c, buf, len, at)) \
	\
	F(void *, create_write_op, (void), ()) \
	P(void, release_write_op, (void *op), (op)) \
	P(void, write_op_create, (void *op, int exclusive, const char *category), (op, exclusive, category)) \
	P(void, write_op_write_full, (void *op, const char *data, size_t len), (op, data, len)) \
	P(void, write_op_assert_version, (void *op, uint64_t version), (op, version)) \
	P(void, write_op_remove, (void *op), (op)) \
	P(void, write_op_omap_cmp2, \
		(void *op, const char *key, uint8_t how, const char *value, size_t key_len, size_t value_len, int *result), \
		(op, key, how, value, key_len, value_len, result)) \
	P(void, write_op_omap_set2, \
		(void *op, const char *const *keys, const char *const *values, const size_t *key_lens, const size_t *value_lens, size_t n), \
		(op, keys, values, key_lens, value_lens, n)) \
	P(void, write_op_omap_rm_keys2, (void *op, const char *const *keys, const size_t *lens, size_t n), (op, keys, lens, n)) \
	F(int, aio_write_op_operate, (void *op, void *io, void *c, const char *oid, time_t *mtime, int flags), (op, io, c, oid, mtime, flags)) \
	\
	F(void *, create_read_op, (void), ()) \
	P(void, release_read_op, (void *op), (op)) \
	P(void, read_op_stat, (void *op, uint64_t *size, time_t *mtime, int *result), (op, size, mtime, result)) \
	P(void, read_op_checksum, \
		(void *op, rados_checksum_type_t type, const char *seed, size_t seed_len, uint64_t at, size_t len, size_t chunk, char *out, size_t out_len, int *result), \
		(op, type, seed, seed_len, at, len, chunk, out, out_len, result)) \
	P(void, read_op_omap_get_vals2, \
		(void *op, const char *after, const char *prefix, uint64_t most, void **iter, unsigned char *more, int *result), \
		(op, after, prefix, most, iter, more, result)) \
	P(void, read_op_omap_get_vals_by_keys2, \
		(void *op, const char *const *keys, size_t n, const size_t *lens, void **iter, int *result), (op, keys, n, lens, iter, result)) \
	F(int, aio_read_op_operate, (void *op, void *io, void *c, const char *oid, int flags), (op, io, c, oid, flags)) \
	F(int, omap_get_next2, (void *iter, char **key, char **value, size_t *key_len, size_t *value_len), (iter, key, value, key_len, value_len)) \
	P(void, omap_get_end, (void *iter), (iter)) \
	\
	F(void *, object_list_begin, (void *io), (io)) \
	F(void *, object_list_end, (void *io), (io)) \
	F(int, object_list_cursor_cmp, (void *io, void *a, void *b), (io, a, b)) \
	P(void, object_list_cursor_free, (void *io, void *cursor), (io, cursor)) \
	P(void, object_list_slice, (void *io, void *from, void *to, size_t n, size_t of, void **part_from, void **part_to), \
		(io, from, to, n, of, part_from, part_to)) \
	F(int, object_list, \
		(void *io, void *from, void *to, size_t most, const char *filter, size_t filter_len, rados_object_list_item *items, void **next), \
		(io, from, to, most, filter, filter_len, items, next)) \
	P(void, object_list_free, (size_t n, rados_object_list_item *items), (n, items))

// Each rados_NAME is called as fta_NAME.
#define FTA_DECLARE(result, name, parameters, arguments) result fta_##name parameters;
FTA_LIBRADOS(FTA_DECLARE, FTA_DECLARE)

// fta_load opens the library, and returns NULL or what went wrong.
const char *fta_load(const char *file);

// fta_completion makes a completion that calls ftaCompleted(handle) when its operation has ended.
int fta_completion(uintptr_t handle, void **c);

#endif
