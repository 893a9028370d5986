package librados

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"nlda/internal/dev/cephtest"
)

const comparison = `
#define SAME(result, name, parameters, arguments) \
	_Static_assert(__builtin_types_compatible_p(__typeof__(&rados_##name), result(*) parameters), #name " differs");
FTA_LIBRADOS(SAME, SAME)
#define VALUE(name) _Static_assert((int)FTA_##name == (int)LIBRADOS_##name, #name " differs");
VALUE(CREATE_IDEMPOTENT) VALUE(CREATE_EXCLUSIVE) VALUE(CMPXATTR_OP_EQ) VALUE(OPERATION_FULL_TRY) VALUE(CHECKSUM_TYPE_CRC32C)
#define FIELD(name) _Static_assert(offsetof(struct fta_list_item, name) == offsetof(rados_object_list_item, name), #name " differs");
FIELD(oid_length) FIELD(oid) FIELD(locator_length) FIELD(locator)
_Static_assert(sizeof(struct fta_list_item) == sizeof(rados_object_list_item), "the item differs");
_Static_assert(sizeof(rados_checksum_type_t) == sizeof(unsigned int), "the checksum's type differs");
`

func TestDeclarationsMatchTheHeader(t *testing.T) {
	compile := func(source string) (string, error) {
		cmd := exec.CommandContext(t.Context(), "gcc", "-fsyntax-only", "-xc", "-")
		cmd.Stdin = strings.NewReader("#include <rados/librados.h>\n" + source)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	_, err := compile("")
	cephtest.Need(t, "the package librados-dev", err)
	ours, err := os.ReadFile("api.h")
	if err != nil {
		t.Fatal(err)
	}
	if out, err := compile(string(ours) + comparison); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	for right, wrong := range map[string]string{"uint8_t how": "int how", "FULL_TRY = 64": "FULL_TRY = 128", "size_t nspace_length;": ""} {
		if out, _ := compile(strings.Replace(string(ours), right, wrong, 1) + comparison); !strings.Contains(out, "differs") {
			t.Errorf("%q in place of %q is not noticed", wrong, right)
		}
	}
}

func TestAMissingLibraryNamesItsPackage(t *testing.T) {
	for _, file := range []string{"librados-absent.so.2", "libm.so.6"} {
		if err := loadFile(file); !errors.Is(err, ErrNoLibrary) || !strings.Contains(err.Error(), "package librados2") {
			t.Errorf("%s: %v", file, err)
		}
	}
}
