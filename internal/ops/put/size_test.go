package put

import (
	"os"
	"testing"

	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
)

func TestTheTotalOfAPutFollowsALinkWithASlash(t *testing.T) {
	dir := t.TempDir()
	treetest.Write(t, dir+"/scratch/real/a", treetest.Bytes("a", 5000))
	treetest.Write(t, dir+"/scratch/real/logs/b", treetest.Bytes("b", 7000))
	treetest.Must(t, os.Symlink("real", dir+"/scratch/run"))
	all, err := selection.NewSources(selection.Selection{Exclude: []string{"run/logs", "scratch/*"}})
	treetest.Must(t, err)
	defer all.Close()
	treetest.Must(t, all.Add(dir+"/scratch/run/", "run"))
	sizer := newSizer(posix.Self, new(report.Meter))
	defer sizer.close()
	treetest.Must(t, sizer.start(t.Context(), all))
	sizer.running.Wait()
	if total := sizer.meter.Read().TotalBytes; total != 5000 {
		t.Errorf("the total is %d", total)
	}
}
