package steady

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

var (
	//go:embed added/runtime.txt
	addedToRuntime string
	//go:embed added/steady.txt
	addedHere string
	//go:embed added/encoding.txt
	addedToEncoding string
)

// Environment is what a program from Build needs in its environment. It must collect garbage itself, between runs.
var Environment = []string{"GOMAXPROCS=1", "GOGC=off", "GOMEMLIMIT=off", "GODEBUG=asyncpreemptoff=1,adaptivestackstart=0"}

// Overlay is the text of the files that a build sees in place of the real ones, by their paths.
type Overlay map[string]string

// NewOverlay makes the edits for a steady build in memory, and more to the project's own source.
func NewOverlay(ctx context.Context, more ...Edit) (Overlay, error) {
	out, err := exec.CommandContext(ctx, "go", "env", "GOROOT", "GOMOD").Output()
	if err != nil {
		return nil, fmt.Errorf("go env: %w", err)
	}
	goRoot, goMod, _ := strings.Cut(strings.TrimSpace(string(out)), "\n")
	goSource, project := filepath.Join(goRoot, "src"), filepath.Dir(goMod)
	o := Overlay{
		filepath.Join(goSource, "runtime/simulation.go"):                   addedToRuntime,
		filepath.Join(project, "internal/dev/simulation/steady/edited.go"): addedHere,
		filepath.Join(project, "internal/catalog/encoding/remembered.go"):  addedToEncoding,
	}
	if err := o.edit(goSource, goEdits); err != nil {
		return nil, fmt.Errorf("%w: the edits are for Go 1.26", err)
	}
	return o, o.edit(project, slices.Concat(projectEdits, more))
}

func (o Overlay) edit(root string, edits []Edit) error {
	for _, e := range edits {
		path := filepath.Join(root, e.File)
		if _, read := o[path]; !read {
			text, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			o[path] = string(text)
		}
		if n := strings.Count(o[path], e.Old); n != 1 {
			return fmt.Errorf("%s has %q in %d places, and must have it in one", e.File, e.Old, n)
		}
		o[path] = strings.Replace(o[path], e.Old, e.New, 1)
	}
	return nil
}

// Build compiles a main package with the overlay into a directory, and returns the program's path.
func (o Overlay) Build(ctx context.Context, pkg, dir string) (program string, err error) {
	replace := map[string]string{}
	for path, text := range o {
		replace[path] = filepath.Join(dir, fmt.Sprintf("%x.txt", sha256.Sum256([]byte(path))))
		if err := os.WriteFile(replace[path], []byte(text), 0o600); err != nil {
			return "", err
		}
	}
	list, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	listPath, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, filepath.Base(pkg))
	if err := os.WriteFile(listPath, list, 0o600); err != nil {
		return "", err
	}
	build := exec.CommandContext(ctx, "go", "build", "-race=false", "-buildvcs=false", "-ldflags=-w", "-overlay", listPath, "-o", program, pkg)
	// The edits make every package compile anew. SQLite would take the longest, and a run does not use it.
	build.Env = append(os.Environ(), "CGO_CFLAGS=-O0 -w")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return program, nil
}
