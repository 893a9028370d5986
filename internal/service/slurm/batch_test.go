package slurm

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"reflect"
	"testing"

	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
)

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
