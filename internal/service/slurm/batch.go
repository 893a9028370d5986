// Package slurm is fta's side of Slurm: the batch script that carries a command to a node, the calls of Slurm's commands, and
// the directives in a compute job's script. It moves no data.
package slurm

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/fxamacker/cbor/v2"

	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
)

// MaxList is the most bytes of a list that a script carries. Slurm refuses a script of more than 4 MB.
const MaxList = 2 << 20

// Command is a command line of fta, with all else that it needs on another node. A job can wait in Slurm's queue while fta is
// upgraded, so the numbers of the fields must not change.
type Command struct {
	Args []string `cbor:"1,keyasint"`
	Dir  string   `cbor:"2,keyasint"`
	// Env has the variables that choose the archive, in case the job is not given the submitter's.
	Env map[string]string `cbor:"3,keyasint"`
	// List is the contents of --files-from, if that could be read only once.
	List []byte `cbor:"4,keyasint"`
	// Nonce tells the job from one of another cluster with the same id.
	Nonce    string `cbor:"5,keyasint"`
	Scontrol string `cbor:"6,keyasint"`
	// Private has the local directories that are on a disk of the host with the boot id Boot.
	Private []string `cbor:"7,keyasint"`
	Boot    string   `cbor:"8,keyasint"`
}

// Strings are bytes, since paths need not be UTF-8.
var (
	encoder, _ = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoder, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, MaxArrayElements: 1 << 24}.DecMode()
)

// Note records a directory for CheckPaths, if it is on this host's own disk. It takes the two results of a posix.Identifier.
func (c *Command) Note(s posix.DirIdentity, fresh bool) {
	if fresh && s.Private {
		c.Private, c.Boot = append(c.Private, s.Path), s.Boot
	}
}

// CheckPaths refuses a path that was on the submitting host's own disk, and here is on another host's own disk.
func (c *Command) CheckPaths() error {
	for _, path := range c.Private {
		if here, _ := new(posix.Identifier).Dest(path); here.Private && here.Boot != c.Boot {
			return fault.Errorf(fault.Invalid, "%s is not the same directory on this node as where the job was submitted: use a file system that both have mounted", path)
		}
	}
	return nil
}

// script returns a batch script in which the shell sees nothing of the command but base64.
func (c *Command) script(program string) ([]byte, error) {
	data, err := encoder.Marshal(c)
	script := fmt.Appendf(nil, "#!/bin/sh\nexec '%s' slurm run <<'--end--'\n", strings.ReplaceAll(program, "'", `'\''`))
	for text := base64.StdEncoding.EncodeToString(data); text != ""; text = text[min(len(text), 120):] {
		script = append(append(script, text[:min(len(text), 120)]...), '\n')
	}
	return append(script, "--end--\n"...), err
}

// ReadCommand reads what a script has given on standard input.
func ReadCommand(from io.Reader) (*Command, error) {
	c := new(Command)
	if err := decoder.NewDecoder(base64.NewDecoder(base64.StdEncoding, from)).Decode(c); err != nil {
		return nil, fault.Errorf(fault.Invalid, "standard input is not a command from `fta put --slurm` or `fta get --slurm`: %w", err)
	}
	return c, nil
}

// JobID returns the id of the job that this process runs in.
func JobID() string { return os.Getenv("SLURM_JOB_ID") }

// Nodes returns the names of that job's nodes.
func (c *Command) Nodes(ctx context.Context) ([]string, error) {
	out, err := run(ctx, nil, nil, cmp.Or(c.Scontrol, "scontrol"), "show", "hostnames", os.Getenv("SLURM_JOB_NODELIST"))
	return strings.Fields(out), err
}

// Requeue has Slurm run that job again, unless it has just been cancelled.
func (c *Command) Requeue(ctx context.Context) error {
	_, err := run(ctx, nil, nil, cmp.Or(c.Scontrol, "scontrol"), "requeue", "Incomplete", JobID())
	return err
}
