package layers

import (
	"bytes"
	"encoding/json"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nlda/internal/dev/treetest"
)

// moduleImports returns the imports between the packages of the module at root, under all build constraints.
func moduleImports(t *testing.T, root string) graph {
	t.Helper()
	listDirectories(t, root)
	// With -e an import cycle is listed like any other import, so the rules can say which half of it is wrong.
	list := exec.CommandContext(t.Context(), "go", "list", "-e", "-json=Dir,ImportPath,Imports,IgnoredGoFiles", "./...")
	// Nothing is compiled. Without CGO_ENABLED, a package that has only cgo files would not be listed.
	list.Dir, list.Env, list.Stderr = root, append(os.Environ(), "CGO_ENABLED=1"), t.Output()
	output, err := list.Output()
	treetest.Must(t, err)

	const module = "nlda/"
	g := graph{}
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var pkg struct {
			Dir, ImportPath         string
			Imports, IgnoredGoFiles []string
		}
		treetest.Must(t, decoder.Decode(&pkg))
		for _, file := range pkg.IgnoredGoFiles { // these are for other processors or build tags
			if !strings.HasSuffix(file, "_test.go") {
				pkg.Imports = append(pkg.Imports, fileImports(t, filepath.Join(pkg.Dir, file))...)
			}
		}
		var own []string
		for _, imported := range pkg.Imports {
			if path, inModule := strings.CutPrefix(imported, module); inModule && !slices.Contains(own, path) {
				own = append(own, path)
			}
		}
		g[strings.TrimPrefix(pkg.ImportPath, module)] = own
	}
	if len(g) == 0 {
		t.Fatalf("go list found no package in %s", root)
	}
	return g
}

// listDirectories keeps `go test` from serving a stale result. Its cache does not see what `go list` reads, but it does record
// the name, size and time of every file in each directory that the test itself opens.
func listDirectories(t *testing.T, root string) {
	t.Helper()
	root, err := filepath.Abs(root)
	treetest.Must(t, err)
	treetest.Must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && (strings.HasPrefix(entry.Name(), ".") || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		return err
	}))
}

func fileImports(t *testing.T, path string) (imports []string) {
	t.Helper()
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
	treetest.Must(t, err)
	for _, spec := range file.Imports {
		imports = append(imports, strings.Trim(spec.Path.Value, "\"`"))
	}
	return imports
}

func TestImportsOfAMadeUpModule(t *testing.T) {
	root := t.TempDir()
	for name, text := range map[string]string{
		"go.mod":          "module nlda",
		"a/a.go":          `package a; import (_ "fmt"; _ "nlda/b")`,
		"a/rare.go":       "//go:build rare\n\n" + `package a; import (_ "nlda/b"; _ "nlda/c")`,
		"b/b.go":          `package b; import _ "nlda/a"`,
		"c/c.go":          `package c`,
		"c/c_test.go":     `package c; import _ "nlda/a"`,
		"c/rare_test.go":  "//go:build rare\n\n" + `package c; import _ "nlda/b"`,
		"cgo/only_cgo.go": `package cgo; import "C"; import _ "nlda/c"`,
	} {
		treetest.Write(t, filepath.Join(root, name), []byte(text+"\n"))
	}
	want := graph{"a": {"b", "c"}, "b": {"a"}, "c": nil, "cgo": {"c"}}
	if got := moduleImports(t, root); !maps.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got %q, want %q", got, want)
	}
}
