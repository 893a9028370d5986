package slurm

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"nlda/internal/base/fault"
)

// run runs one of Slurm's commands, and returns its output. A nil env is this process's environment.
func run(ctx context.Context, env []string, input []byte, program string, args ...string) (string, error) {
	cmd, stderr := exec.CommandContext(ctx, program, args...), new(bytes.Buffer)
	cmd.Env, cmd.Stdin, cmd.Stderr = env, bytes.NewReader(input), stderr
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return "", fault.Errorf(fault.Invalid, "Slurm's %s is not on the PATH", program)
	} else if err != nil {
		return "", fmt.Errorf("%s failed: %s", program, cmp.Or(strings.Join(strings.Split(strings.TrimSpace(stderr.String()), "\n"), "; "), err.Error()))
	}
	_, _ = stderr.WriteTo(os.Stderr) // a site's own notices
	return strings.TrimSpace(string(out)), nil
}
