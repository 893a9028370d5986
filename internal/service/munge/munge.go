// Package munge makes and checks MUNGE credentials. It opens libmunge when it is first used, so that fta builds and runs without
// it. Its callers choose the credentials' payloads.
package munge

/*
#cgo LDFLAGS: -ldl
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>

enum { OPT_TTL = 4, OPT_SOCKET = 8, OPT_UID_RESTRICTION = 9, ERR_SOCKET = 6 };

static void *(*ctx_create)(void);
static void (*ctx_destroy)(void *);
static int (*ctx_set)(void *, int, ...);
static const char *(*ctx_strerror)(void *);
static int (*encode)(char **, void *, const void *, int);
static int (*decode)(const char *, void *, void **, int *, uid_t *, gid_t *);

static const char *load(void) {
	void *library = dlopen("libmunge.so.2", RTLD_NOW | RTLD_LOCAL);
	if (!library) return strdup(dlerror());
#define RESOLVE(name) if (!(name = dlsym(library, "munge_" #name))) return "it lacks munge_" #name;
	RESOLVE(ctx_create) RESOLVE(ctx_destroy) RESOLVE(ctx_set) RESOLVE(ctx_strerror) RESOLVE(encode) RESOLVE(decode)
	return NULL;
}

static void *open_context(const char *socket) {
	void *ctx = ctx_create();
	if (ctx && *socket && ctx_set(ctx, OPT_SOCKET, socket)) {
		ctx_destroy(ctx);
		return NULL;
	}
	return ctx;
}

static void close_context(void *ctx) { ctx_destroy(ctx); }

static const char *explain(void *ctx) { return ctx_strerror(ctx); }

static int make(void *ctx, char **credential, const char *payload, int size, int seconds, uid_t reader) {
	return ctx_set(ctx, OPT_TTL, seconds) ?: ctx_set(ctx, OPT_UID_RESTRICTION, reader) ?: encode(credential, ctx, payload, size);
}

static int check(void *ctx, const char *credential, void **payload, int *size, uid_t *uid, gid_t *gid) {
	return decode(credential, ctx, payload, size, uid, gid);
}
*/
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"
	"unsafe"
)

// Anyone is the reader of a credential that any user may check.
const Anyone = 1<<32 - 1

// ErrUnreachable means that no credential could be made or checked, because libmunge or munged is not available.
var ErrUnreachable = errors.New("MUNGE is not available")

// ErrDown is the ErrUnreachable that may pass: munged does not answer.
var ErrDown = fmt.Errorf("%w", ErrUnreachable)

var load = sync.OnceValue(func() error {
	if message := C.load(); message != nil {
		return fmt.Errorf("%w: %s", ErrUnreachable, C.GoString(message))
	}
	return nil
})

// Socket is the path of a munged's socket. Empty is the library's default.
type Socket string

func (s Socket) with(call func(ctx unsafe.Pointer) C.int) error {
	if err := load(); err != nil {
		return err
	}
	path := C.CString(string(s))
	defer C.free(unsafe.Pointer(path))
	ctx := C.open_context(path)
	if ctx == nil {
		return fmt.Errorf("%w: out of memory", ErrUnreachable)
	}
	defer C.close_context(ctx)
	code := call(ctx)
	if code == 0 {
		return nil
	}
	message := cmp.Or(C.GoString(C.explain(ctx)), fmt.Sprint("error ", int(code)))
	if code == C.ERR_SOCKET {
		return fmt.Errorf("%w: %s", ErrDown, message)
	}
	return fmt.Errorf("MUNGE: %s", message)
}

// Encode returns a credential that carries this process's ids and a payload. Only the user reader can decode it, and only for the
// time life.
func (s Socket) Encode(payload string, reader uint32, life time.Duration) (credential string, err error) {
	data := C.CString(payload)
	defer C.free(unsafe.Pointer(data))
	err = s.with(func(ctx unsafe.Pointer) C.int {
		var made *C.char
		code := C.make(ctx, &made, data, C.int(len(payload)), C.int(life.Seconds()), C.uid_t(reader))
		credential = C.GoString(made)
		C.free(unsafe.Pointer(made))
		return code
	})
	return credential, err
}

// Proof is what a credential proves.
type Proof struct {
	UID, GID uint32
	Payload  string
}

// Decode checks a credential. It refuses one that has expired, or that this munged has seen before.
func (s Socket) Decode(credential string) (Proof, error) {
	text := C.CString(credential)
	defer C.free(unsafe.Pointer(text))
	var proof Proof
	err := s.with(func(ctx unsafe.Pointer) C.int {
		var payload unsafe.Pointer
		var size C.int
		var uid C.uid_t
		var gid C.gid_t
		code := C.check(ctx, text, &payload, &size, &uid, &gid)
		if code == 0 {
			proof = Proof{uint32(uid), uint32(gid), C.GoStringN((*C.char)(payload), size)}
		}
		C.free(payload)
		return code
	})
	return proof, err
}
