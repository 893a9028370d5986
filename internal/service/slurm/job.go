package slurm

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
)

// Job is a compute job, whose script has directives.
type Job struct {
	ID   string
	UID  uint32
	User string
	// ArrayID and TaskID are what Slurm puts for %A and %a.
	ArrayID, TaskID string
	Name, Dir       string

	// Restarted says that the job has been requeued at least once.
	Restarted bool
	// Queued says that the job waits to be run, for the first time or again.
	Queued bool
	// Completing says that Slurm has told the job to end, and that its processes may still be running.
	Completing bool
	// Running says that it has started, and has not been told to end.
	Running bool
}

// JobOf returns what is known of a job without asking Slurm.
func JobOf(id string, uid uint32) Job {
	job := Job{ID: id, UID: uid, User: strconv.FormatUint(uint64(uid), 10)}
	if owner, err := user.LookupId(job.User); err == nil { // the daemon refuses to act for a user who is not known
		job.User = owner.Username
	}
	return job
}

// jobFields are the fields that parseJob reads.
var jobFields = []string{"JobID", "UserID", "UserName", "ArrayJobID", "ArrayTaskID", "RestartCnt", "State", "NodeList", "WorkDir", "Name"}

// LookUp asks Slurm about a job.
func LookUp(ctx context.Context, id string) (Job, error) {
	if !jobID.MatchString(id) {
		return Job{}, fault.Errorf(fault.Invalid, "%q is not the id of a Slurm job", id)
	}
	// These variables are filters, which could hide the job.
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SQUEUE_") })
	// A job's name can hold any text. If that could end a field, it could pass for the record of a job of another user.
	fieldEnd := "\x1f" + rand.Text()
	format := strings.Join(jobFields, ":"+fieldEnd+",") + ":" + fieldEnd
	out, err := run(ctx, env, nil, "squeue", "--noheader", "--all", "--states=all", "--Format="+format, "--jobs="+id)
	if err != nil {
		return Job{}, err
	}
	for record := range strings.SplitSeq(strings.TrimSuffix(out, fieldEnd), fieldEnd+"\n") {
		// One task of an array has the array's own id, and for that id squeue lists them all.
		fields := strings.SplitN(record, fieldEnd, len(jobFields))
		if len(fields) == len(jobFields) && (fields[0] == id || strings.ContainsAny(id, "_+")) {
			return parseJob(fields)
		}
	}
	return Job{}, fmt.Errorf("squeue has not described job %s, but given %.200q", id, out)
}

func parseJob(fields []string) (Job, error) {
	uid, err := strconv.ParseUint(fields[1], 10, 32)
	if err != nil {
		return Job{}, fmt.Errorf("squeue has given %q as the owner of job %s", fields[1], fields[0])
	}
	restarts, state, nodes := fields[5], fields[6], fields[7]
	job := Job{
		ID: fields[0], UID: uint32(uid), User: fields[2], ArrayID: fields[3], TaskID: fields[4], Dir: fields[8], Name: fields[9],
		Restarted: restarts != "0", Completing: state == "COMPLETING",
		Running: slices.Contains([]string{"CONFIGURING", "RUNNING", "SUSPENDED", "STOPPED", "SIGNALING", "RESIZING"}, state),
		// A state such as STAGE_OUT or REQUEUE_HOLD hides PENDING, but a job that has ended for good keeps its list of nodes.
		Queued: state == "PENDING" || nodes == "",
	}
	if job.TaskID == "N/A" { // outside an array, Slurm puts its numbers for no value
		job.ArrayID, job.TaskID = "0", noTask
	}
	return job, nil
}

// noTask is the TaskID of a job that is not in an array.
const noTask = "4294967294"

var numbers = regexp.MustCompile("[0-9]+")

// MayRemove returns an error if the job, or another task of its array, may still need what is at a local path. Slurm also stages out a
// job that it is going to run again.
func (j Job) MayRemove(path string) error {
	own := func(number string) bool { return number == j.ID || number == j.TaskID }
	switch {
	case j.Queued || j.Running || j.Completing:
		return errors.New("the job has not ended for good")
	case j.TaskID != "" && j.TaskID != noTask && !slices.ContainsFunc(numbers.FindAllString(path, -1), own):
		return errors.New("its path has neither %j nor %a, so other tasks of the array may be using it")
	}
	return nil
}

// exitTime is how long AwaitExit waits. By default Slurm kills a job's processes after 30 seconds.
const exitTime = 10 * time.Minute

// AwaitExit waits until the job's processes have ended, and returns the job as it is then. If a node is stuck, that is still Completing.
//
// Slurm starts the stage-out of a job that is cancelled, requeued or out of time at the moment when it sends SIGTERM. Many programs
// write their last checkpoint after that.
func (j Job) AwaitExit(ctx context.Context) (Job, error) {
	for began := time.Now(); j.Completing && time.Since(began) < exitTime; {
		if err := pace.Sleep(ctx, time.Second/2+time.Since(began)/4); err != nil {
			return j, err
		}
		if now, err := LookUp(ctx, j.ID); err == nil { // a controller that is busy is asked again
			j = now
		}
	}
	return j, nil
}
