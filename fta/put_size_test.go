package fta

import (
	"os"
	"testing"

	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

func TestTheTotalOfAPutFollowsALinkWithASlash(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("scratch/real/a", 5000)
	s.write("scratch/real/logs/b", 7000)
	must(t, os.Symlink("real", s.at("scratch/run")))
	all, err := selection.NewSources(selection.Selection{Exclude: []string{"run/logs", "scratch/*"}})
	must(t, err)
	defer all.Close()
	must(t, all.Add(s.at("scratch/run")+"/", "run"))
	sizer := newSizer(posix.Self, new(report.Meter))
	defer sizer.close()
	must(t, sizer.start(t.Context(), all))
	sizer.running.Wait()
	if total := sizer.meter.Read().TotalBytes; total != 5000 {
		t.Errorf("the total is %d", total)
	}
}
