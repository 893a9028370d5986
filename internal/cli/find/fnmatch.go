package find

/*
#define _GNU_SOURCE
#include <fnmatch.h>
#include <locale.h>

static locale_t user_locale(void) { return newlocale(LC_ALL_MASK, "", (locale_t)0); }

// A null locale, as from a setting that this host lacks, leaves the thread in the C locale.
static int fnmatch_in(locale_t locale, const char *pattern, const char *text, int flags) {
	locale_t before = uselocale(locale);
	int result = fnmatch(pattern, text, flags);
	uselocale(before);
	return result;
}
*/
import "C"

import (
	"sync"
	"unsafe"
)

var userLocale = sync.OnceValue(func() C.locale_t { return C.user_locale() })

// fnmatch matches as GNU find does: by the C library's function, in the user's locale. Go's matchers differ from that in character
// classes, in malformed patterns, in whether * matches a slash, and in names that are not UTF-8.
func fnmatch(pattern, text string, ignoreCase bool) bool {
	var flags C.int
	if ignoreCase {
		flags = C.FNM_CASEFOLD
	}
	return C.fnmatch_in(userLocale(), cString(pattern), cString(text), flags) == 0
}

// cString returns a copy of s in Go's memory, which C may read during a call.
func cString(s string) *C.char { return (*C.char)(unsafe.Pointer(unsafe.StringData(s + "\x00"))) }
