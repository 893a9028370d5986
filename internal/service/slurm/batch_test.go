package slurm

import (
	"bytes"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
)

func TestDirectives(t *testing.T) {
	for script, want := range map[string]string{
		"#!/bin/sh\n\n#SBATCH -N2\n#BB_LUA fta get /a /b put /c /d\n":          "get [/a] /b; put [/c] /d; ",
		"#BB_LUA fta put '/a b/%j' \"/100%%j\" # why\r\n#BB_LUA fta get /c /d": "get [/c] /d; put [/a b/42] /100%j; ",
		"#BB_LUA fta get --overwrite -T /a /b":                                 "get -T --overwrite [/a] /b; ",
		"#BB_LUA fta get /a /b\ntrue\n#BB_LUA fta put /c /d":                   "get [/a] /b; ",
		"true\n#BB_LUA fta get /a /b":                                          "no #BB_LUA line",
		"#\n#BB_LUA fta get /a":                                                "line 2 of the job's script: get needs a source and a destination",
		"#BB_LUA fta get /a $HOME":                                             "each a path from /",
		"#BB_LUA fta get /a /b /c":                                             `"/c" is neither get nor put`,
		"#BB_LUA fta put --files-from /etc/passwd /b":                          "put takes no --files-from",
		"#BB_LUA fta put '/a /b":                                               "a quote is not closed",
		"#BB_LUA fta get --no-glob /a[1] /b":                                   "get --no-glob /a[1] [] /b; ",
		"#BB_LUA capacity=1G":                                                  "names no transfer",
	} {
		s, err := ParseScript(script, "42")
		got := ""
		for _, in := range s.In {
			flags := ""
			if in.Get.AsName && in.Get.Overwrite {
				flags = "-T --overwrite "
			}
			if in.Get.List != nil {
				for name, listErr := range in.Get.List {
					err = errors.Join(err, listErr)
					flags += "--no-glob " + name + " "
				}
			}
			got += fmt.Sprint("get ", flags, in.Sources, " ", in.Dest, "; ")
		}
		for _, out := range s.Out {
			got += fmt.Sprint("put ", out.Sources, " ", out.Dest, "; ")
		}
		if err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %q, %v; want %q", script, got, err, want)
		}
	}
}

func TestADirectiveThatSlurmWouldPassOverIsRefused(t *testing.T) {
	const get, put = "#BB_LUA fta get /a /b\n", "#BB_LUA fta put /c /d\n"
	for script, want := range map[string]string{
		"#!/bin/sh\n\n\n#SBATCH -N2\n" + get + "\n# why\n" + put + "true\n": "",
		get + " \necho '#BB_LUA fta put /c /d'\n#BB_LUA is a directive\n":   "",
		"#!/bin/sh\n \n" + put:          "line 3 of the job's script: Slurm would not read this directive, because it stops at line 2",
		get + "\t\n#SBATCH -N2\n" + put: "stops at line 2",
		get + "\r\n" + put:              "stops at line 2",
		get + "#\n # indented\n" + put:  "stops at line 3",
		get + "module load x\n\n" + put: "line 4 of the job's script: Slurm would not read",
		get + "  " + put:                "line 2 of the job's script: Slurm would not read",
		"#BB_LUA fta get /a\n":          "get needs a source and a destination",
	} {
		if err := CheckScript(script); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", script, err, want)
		}
	}
}

func FuzzDirectives(f *testing.F) {
	f.Add("#BB_LUA fta get -T /a '/b c' put /c /d\n")
	f.Fuzz(func(t *testing.T, script string) {
		s, err := ParseScript(script, "1")
		for _, transfer := range append(s.In, s.Out...) {
			if err == nil && (!filepath.IsAbs(transfer.Sources[0]) || !filepath.IsAbs(transfer.Dest)) {
				t.Errorf("%q gives a relative path", script)
			}
		}
	})
}

func TestACommandComesThroughTheShellAsItWas(t *testing.T) {
	program := filepath.Join(t.TempDir(), "it's $(here)")
	treetest.Write(t, program, []byte("#!/bin/sh\nexec cat\n"))
	treetest.Must(t, exec.CommandContext(t.Context(), "chmod", "+x", program).Run())
	want := &Command{Args: []string{"put", "\xff\n--end--\n`false`", ""}, Dir: "/$x", Env: map[string]string{"A": "'"}, List: treetest.Bytes("list", 5000)}
	script, err := want.script(program)
	treetest.Must(t, err)
	shell := exec.CommandContext(t.Context(), "sh")
	shell.Stdin = bytes.NewReader(script)
	out, err := shell.Output()
	treetest.Must(t, err)
	if got, err := ReadCommand(bytes.NewReader(out)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAPathOnAnotherHostsOwnDiskIsRefused(t *testing.T) {
	here, _ := new(posix.Identifier).Dest("/proc")
	c := new(Command)
	if c.Note(here, true); c.CheckPaths() != nil {
		t.Error("it is refused on the host that it was submitted on")
	}
	c.Boot = "another"
	if c.CheckPaths() == nil {
		t.Error("it is taken on another host")
	}
}
