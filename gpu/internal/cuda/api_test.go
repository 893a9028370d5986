package cuda

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"nlda/internal/dev/cephtest"
)

const comparison = `
#define SAME(name, parameters, arguments) _Static_assert(__builtin_types_compatible_p(tcu##name, CUresult parameters), #name " differs");
#define UNKNOWN(name, parameters, arguments)
FTA_CUDA(SAME, UNKNOWN)
#define VALUE(name) _Static_assert((int)FTA_##name == (int)CU_##name, #name " differs");
VALUE(DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) VALUE(DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)
VALUE(STREAM_NON_BLOCKING) VALUE(EVENT_BLOCKING_SYNC) VALUE(EVENT_DISABLE_TIMING) VALUE(MEMORYTYPE_HOST) VALUE(MEMORYTYPE_DEVICE)
#define FIELD(ours, theirs) _Static_assert(offsetof(fta_cuda_rows, ours) == offsetof(CUDA_MEMCPY2D, theirs), #theirs " differs");
#define END(ours, theirs) FIELD(ours.x, theirs##XInBytes) FIELD(ours.y, theirs##Y) FIELD(ours.type, theirs##MemoryType) \
	FIELD(ours.host, theirs##Host) FIELD(ours.device, theirs##Device) FIELD(ours.pitch, theirs##Pitch)
END(from, src) END(to, dst) FIELD(width, WidthInBytes) FIELD(height, Height)
`

func TestDeclarationsMatchFFmpegs(t *testing.T) {
	compile := func(source string) (string, error) {
		cmd := exec.CommandContext(t.Context(), "gcc", "-fsyntax-only", "-xc", "-")
		cmd.Stdin = strings.NewReader("#include <ffnvcodec/dynlink_cuda.h>\n" + source)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	_, err := compile("")
	cephtest.Need(t, "the package libffmpeg-nvenc-dev", err)
	ours, err := os.ReadFile("api.h")
	if err != nil {
		t.Fatal(err)
	}
	if out, err := compile(string(ours) + comparison); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	for right, wrong := range map[string]string{
		"memory, size_t size)": "memory, unsigned size)", "MINOR = 76": "MINOR = 77", "width, height": "height, width",
	} {
		if out, _ := compile(strings.Replace(string(ours), right, wrong, 1) + comparison); !strings.Contains(out, "differs") {
			t.Errorf("%q in place of %q is not noticed", wrong, right)
		}
	}
}

func TestAMissingLibraryIsNamed(t *testing.T) {
	for file, want := range map[string]string{"libcuda-absent.so.1": "libcuda-absent.so.1", "libm.so.6": "lacks cuInit"} {
		if err := loadFile(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", file, err)
		}
	}
}
