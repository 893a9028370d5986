package slurm

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"nlda/internal/base/fault"
)

// warnSeconds is how long before its time limit a job gets SIGUSR1. Slurm checks the limit only every 30 seconds.
const warnSeconds = 60

// Batch is how a command is submitted.
type Batch struct {
	Name, Partition string
	Nodes           int
	// After has jobs as sbatch --parsable prints them: an id, and perhaps a semicolon and a cluster.
	After []string
	// Args go to sbatch after all other arguments, and so override them.
	Args []string
}

// Submitted is a job that sbatch has accepted. Cluster is empty unless one was asked for.
type Submitted struct{ ID, Cluster string }

var (
	jobID       = regexp.MustCompile(`^[0-9]+([_+][0-9]+)?$`)
	clusterName = regexp.MustCompile(`^[^\s,;]+$`)
)

// parseSubmitted reads what sbatch --parsable prints.
func parseSubmitted(text string) (job Submitted, ok bool) {
	id, cluster, hasCluster := strings.Cut(text, ";")
	return Submitted{id, cluster}, jobID.MatchString(id) && (!hasCluster || clusterName.MatchString(cluster))
}

// Validate returns an error for settings that sbatch would misread.
func (b Batch) Validate() error {
	if b.Nodes < 1 {
		return fmt.Errorf("--nodes is %d: it must be 1 or more", b.Nodes)
	}
	for _, arg := range b.Args {
		if !strings.HasPrefix(arg, "-") || arg == "-" || arg == "--" || strings.HasPrefix(arg, "--wrap") {
			return fmt.Errorf("--sbatch-arg: %q would take the place of the transfer: give an option and its value as one, such as --time=4:00:00", arg)
		} else if len(b.After) > 0 && (strings.HasPrefix(arg, "-d") || strings.HasPrefix(arg, "--dep")) {
			return fmt.Errorf("--sbatch-arg %s would undo --after", arg)
		}
	}
	_, _, err := b.dependencies()
	return err
}

// clustersOption matches sbatch's option that chooses the cluster.
var clustersOption = regexp.MustCompile(`^(?:-M|--clusters?=)(.+)$`)

// dependencies returns the ids in After, and their cluster if they name one. The transfer must go to that cluster, since on another
// one the same id is an unrelated job.
func (b Batch) dependencies() (ids []string, cluster string, err error) {
	for _, text := range b.After {
		job, ok := parseSubmitted(text)
		switch {
		case !ok: // an empty id, from a failed submission, must not mean no dependency
			return nil, "", fault.Errorf(fault.Invalid, "--after: %q is not the id of a Slurm job", text)
		case job.Cluster != "" && cluster != "" && job.Cluster != cluster:
			return nil, "", fault.Errorf(fault.Invalid, "--after names jobs of two clusters, %s and %s", cluster, job.Cluster)
		case job.Cluster != "":
			cluster = job.Cluster
		}
		ids = append(ids, job.ID)
	}
	asked := cluster
	for _, arg := range b.Args {
		if match := clustersOption.FindStringSubmatch(arg); match != nil {
			asked = match[1]
		}
	}
	if cluster != "" && asked != cluster {
		return nil, "", fault.Errorf(fault.Invalid, "--after names a job of the cluster %s, but the transfer is to run on %s. In a federation, give the id alone", cluster, asked)
	}
	return ids, cluster, nil
}

// Submit runs sbatch.
func (b Batch) Submit(ctx context.Context, c *Command) (Submitted, error) {
	after, cluster, err := b.dependencies()
	if err != nil {
		return Submitted{}, err
	}
	program, err := os.Executable()
	if err != nil {
		return Submitted{}, err
	}
	c.Scontrol, _ = exec.LookPath("scontrol") // or else the job looks for it
	script, err := c.script(program)
	if err != nil {
		return Submitted{}, err
	}
	env, args := SbatchEnv(), []string{
		"--parsable", "--job-name=" + b.Name, "--nodes=" + strconv.Itoa(b.Nodes), "--requeue", "--open-mode=append", fmt.Sprint("--signal=B:USR1@", warnSeconds),
	}
	if b.Partition != "" {
		args = append(args, "--partition="+b.Partition)
	}
	// Without --kill-on-invalid-dep, the job would wait for ever after one of those has failed.
	if len(after) > 0 {
		args = append(args, "--dependency=afterok:"+strings.Join(after, ":"), "--kill-on-invalid-dep=yes")
	}
	if cluster != "" {
		env = slices.DeleteFunc(env, func(v string) bool {
			return strings.HasPrefix(v, "SBATCH_CLUSTERS=") || strings.HasPrefix(v, "SLURM_CLUSTERS=")
		})
		if cluster != localCluster(ctx, env) { // --clusters needs Slurm's database, even for the local cluster
			args = append(args, "--clusters="+cluster)
		}
	}
	out, err := run(ctx, env, script, "sbatch", append(args, withoutQuiet(b.Args)...)...)
	if err != nil {
		return Submitted{}, err
	}
	job, ok := parseSubmitted(out)
	if !ok {
		return Submitted{}, fmt.Errorf("sbatch has succeeded, but has given %q in place of a job's id: see `squeue --me` before you submit it again", out)
	}
	return job, nil
}

var clusterSetting = regexp.MustCompile(`(?m)^ClusterName\s*= (\S+)`)

// localCluster returns the name of this host's cluster, or "" if Slurm does not say.
func localCluster(ctx context.Context, env []string) string {
	settings, _ := run(ctx, env, nil, "scontrol", "show", "config") // sbatch reports a controller that does not answer
	if match := clusterSetting.FindStringSubmatch(settings); match != nil {
		return match[1]
	}
	return ""
}

// quietOption matches --quiet as sbatch lets it be written: cut short, or as -Q among other short options that take no value.
var quietOption = regexp.MustCompile(`^(?:--qu(?:i|ie|iet)?|-([HOWsv]*)Q+(.*))$`)

// withoutQuiet leaves out --quiet, with which sbatch does not print the job's id.
func withoutQuiet(args []string) (kept []string) {
	for _, arg := range args {
		if arg = quietOption.ReplaceAllString(arg, "-$1$2"); arg != "-" {
			kept = append(kept, arg)
		}
	}
	return kept
}

// keptVariables are those of sbatch's input variables, without SBATCH_, that suit a transfer as well as a compute job.
var keptVariables = []string{
	"ACCOUNT", "CLUSTERS", "CLUSTER_CONSTRAINT", "DEBUG", "ERROR", "EXPORT", "OUTPUT", "PARTITION", "QOS", "TIMELIMIT", "WAIT", "WCKEY",
}

// SbatchEnv returns the environment in which a transfer is submitted. It lacks the variables by which users shape their compute jobs.
// With those, a transfer could be an array, or wait for a GPU that no transfer node has.
func SbatchEnv() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		option, isSbatch := strings.CutPrefix(name, "SBATCH_")
		return isSbatch && !slices.Contains(keptVariables, option) || name == "SLURM_HINT" || name == "SLURM_HOSTFILE"
	})
}
