package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// jsonShape returns the path and type of every value in a JSON text, sorted. The elements of an array share one path.
func jsonShape(t *testing.T, text string) []string {
	t.Helper()
	var root any
	if err := json.Unmarshal([]byte(text), &root); err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	shape := map[string]bool{}
	var walk func(path string, value any)
	walk = func(path string, value any) {
		shape[fmt.Sprintf("%s %T", path, value)] = true
		switch value := value.(type) {
		case []any:
			for _, element := range value {
				walk(path+"[]", element)
			}
		case map[string]any:
			for key, member := range value {
				walk(path+"."+key, member)
			}
		}
	}
	walk("", root)
	return slices.Sorted(maps.Keys(shape))
}

// Each example is run, in the page's order, and must have the same fields as the real output.
func TestJSONExamplesMatchRealOutput(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	s.run(0, "init", "archive", "--disks=6", "--data-shards=4", "--parity-shards=2")
	s.file("run42/field.h5", 100_000)
	s.file("run42/input.toml", 12)
	s.file("out/run42/input.toml", 14)
	page := readText(t, "../../docs/json.md")
	examples := regexp.MustCompile(`(?m)^\$ fta (.*)\n((?:[\[{ ].*\n)+)`).FindAllStringSubmatch(page, -1)
	if len(examples) == 0 || len(examples) != strings.Count(page, "\n$ ") {
		t.Fatalf("only %d examples were recognised", len(examples))
	}
	for _, example := range examples {
		command, shown := example[1], example[2]
		switch {
		case strings.HasPrefix(command, "job show"):
			d := s.serve("fta1")
			command = "job show --json " + s.with("FTA_SERVER="+d.unix).sh(`id=$("$fta" put -q --detach run42 /backup); "$fta" job wait -q $id; echo $id`)
			d.drain()
		case strings.HasPrefix(command, "admin scrub"):
			s.sh("rm archive/disks/002/*/*")
		}
		cmd := s.command(strings.Fields(command)...)
		cmd.Stderr = t.Output()
		out, err := cmd.Output() // one example shows a failure, and the doctor may find fault with the host
		if got, want := jsonShape(t, string(out)), jsonShape(t, shown); !slices.Equal(got, want) {
			t.Errorf("fta %s (%v) prints\n%q, but its example has\n%q", command, err, got, want)
		}
	}
}
