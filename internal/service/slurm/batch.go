// Package slurm is fta's side of Slurm: the batch script that carries a command to a node, the calls of sbatch and scontrol, and
// the directives in a compute job's script. It moves no data.
package slurm

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"github.com/fxamacker/cbor/v2"

	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
)

const (
	// MaxList is the most bytes of a list that a script carries. Slurm refuses a script of more than 4 MB.
	MaxList = 2 << 20
	// warnSeconds is how long before its time limit a job gets SIGUSR1. Slurm checks the limit only every 30 seconds.
	warnSeconds = 60
)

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

// Batch is how a command is submitted.
type Batch struct {
	Name, Partition string
	Nodes           int
	After           []string
	// Args go to sbatch after all other arguments, and so override them.
	Args []string
}

var jobID = regexp.MustCompile(`^[0-9]+([_+][0-9]+)?$`)

// Validate returns an error for settings that sbatch would misread.
func (b Batch) Validate() error {
	if b.Nodes < 1 {
		return fmt.Errorf("--nodes is %d: it must be 1 or more", b.Nodes)
	}
	for _, id := range b.After {
		if !jobID.MatchString(id) { // an empty id, from a failed submission, must not mean no dependency
			return fmt.Errorf("--after: %q is not the id of a Slurm job", id)
		}
	}
	for _, arg := range b.Args {
		if !strings.HasPrefix(arg, "-") || arg == "-" || arg == "--" || strings.HasPrefix(arg, "--wrap") {
			return fmt.Errorf("--sbatch-arg: %q would take the place of the transfer: give an option and its value as one, such as --time=4:00:00", arg)
		} else if len(b.After) > 0 && (strings.HasPrefix(arg, "-d") || strings.HasPrefix(arg, "--dep")) {
			return fmt.Errorf("--sbatch-arg %s would undo --after", arg)
		}
	}
	return nil
}

// Submit runs sbatch, and returns the job's id.
func (b Batch) Submit(ctx context.Context, c *Command) (id string, err error) {
	program, err := os.Executable()
	if err != nil {
		return "", err
	}
	c.Scontrol, _ = exec.LookPath("scontrol") // or else the job looks for it
	script, err := c.script(program)
	if err != nil {
		return "", err
	}
	args := []string{
		"--parsable", "--job-name=" + b.Name, "--nodes=" + strconv.Itoa(b.Nodes), "--requeue", "--open-mode=append", fmt.Sprint("--signal=B:USR1@", warnSeconds),
	}
	if b.Partition != "" {
		args = append(args, "--partition="+b.Partition)
	}
	// Without --kill-on-invalid-dep, the job would wait for ever after one of those has failed.
	if len(b.After) > 0 {
		args = append(args, "--dependency=afterok:"+strings.Join(b.After, ":"), "--kill-on-invalid-dep=yes")
	}
	out, err := run(ctx, "sbatch", script, append(args, b.Args...)...)
	id, _, _ = strings.Cut(out, ";")
	if err == nil && !jobID.MatchString(id) {
		err = fmt.Errorf("sbatch has given no job id, but %q", out)
	}
	return id, err
}

func run(ctx context.Context, program string, input []byte, args ...string) (string, error) {
	cmd, stderr := exec.CommandContext(ctx, program, args...), new(bytes.Buffer)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), stderr
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return "", fault.Errorf(fault.Invalid, "Slurm's %s is not on the PATH", program)
	} else if err != nil {
		return "", fmt.Errorf("%s failed: %s", program, cmp.Or(strings.Join(strings.Split(strings.TrimSpace(stderr.String()), "\n"), "; "), err.Error()))
	}
	_, _ = stderr.WriteTo(os.Stderr) // a site's own notices
	return strings.TrimSpace(string(out)), nil
}

// Owner asks Slurm whose job it is.
func Owner(ctx context.Context, id string) (uint32, error) {
	if !jobID.MatchString(id) {
		return 0, fault.Errorf(fault.Invalid, "%q is not the id of a Slurm job", id)
	}
	out, err := run(ctx, "squeue", nil, "--noheader", "--all", "--states=all", "--format=%U", "--jobs="+id)
	first, _, _ := strings.Cut(out, "\n") // an array has a line for each task
	uid, parseErr := strconv.ParseUint(strings.TrimSpace(first), 10, 32)
	if err == nil && parseErr != nil {
		err = fmt.Errorf("squeue has given no owner of job %s, but %q", id, out)
	}
	return uint32(uid), err
}

// JobID returns the id of the job that this process runs in.
func JobID() string { return os.Getenv("SLURM_JOB_ID") }

// Nodes returns the names of that job's nodes.
func (c *Command) Nodes(ctx context.Context) ([]string, error) {
	out, err := run(ctx, cmp.Or(c.Scontrol, "scontrol"), nil, "show", "hostnames", os.Getenv("SLURM_JOB_NODELIST"))
	return strings.Fields(out), err
}

// Requeue has Slurm run that job again, unless it has just been cancelled.
func (c *Command) Requeue(ctx context.Context) error {
	_, err := run(ctx, cmp.Or(c.Scontrol, "scontrol"), nil, "requeue", "Incomplete", JobID())
	return err
}
