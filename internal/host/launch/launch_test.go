package launch

import (
	"context"
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/dev/treetest"
)

func TestMain(m *testing.M) {
	Serve()
	if len(os.Args) == 2 && os.Args[1] == "child" {
		fmt.Fprintln(os.NewFile(3, "report"), os.Getppid(), os.Environ())
		time.Sleep(time.Hour)
	}
	treetest.Main(m)
}

// startChild returns the process id of a child's parent, once it has checked that the child lives for as long as its context.
func startChild(t *testing.T) (parent int) {
	t.Helper()
	ctx, end := context.WithCancel(t.Context())
	defer end()
	from, to, err := os.Pipe()
	treetest.Must(t, err)
	defer from.Close()
	treetest.Must(t, Start(ctx, "child", []string{"A=1"}, []*os.File{to}))
	treetest.Must(t, to.Close())
	treetest.Must(t, from.SetDeadline(time.Now().Add(time.Minute))) // which only turns a hang into a failure
	var env string
	if _, err := fmt.Fscanln(from, &parent, &env); err != nil || env != "[A=1]" {
		t.Fatalf("the child's environment is %s: %v", env, err)
	}
	end()
	_, err = io.ReadAll(from)
	treetest.Must(t, err)
	return parent
}

func TestChildrenComeFromOneLauncherThatIsReplacedIfKilled(t *testing.T) {
	first := startChild(t)
	if first == os.Getpid() || startChild(t) != first {
		t.Fatal("the children do not have one launcher as their parent")
	}
	treetest.Must(t, unix.Kill(first, unix.SIGKILL))
	treetest.Must(t, unix.Waitid(unix.P_PID, first, nil, unix.WEXITED|unix.WNOWAIT, nil))
	if next := startChild(t); next == os.Getpid() || next == first {
		t.Errorf("after the launcher %d was killed, the parent is %d", first, next)
	}
}
