package put_test

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/put"
)

func TestTheTotalOfAPutFollowsALinkWithASlash(t *testing.T) {
	s, meter := archivetest.NewQuick(t, archivetest.Small, 6), new(report.Meter)
	s.Write("scratch/real/a", 5000)
	s.Write("scratch/real/logs/b", 7000)
	treetest.Must(t, os.Symlink("real", s.At("scratch/run")))
	opts := put.Options{Selection: selection.Selection{Exclude: []string{"run/logs", "scratch/*"}}, Watch: report.Watch{Meter: meter}}
	treetest.Must(t, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("scratch/run") + "/"}, "/", opts)))
	if total := meter.Read().TotalBytes; total != 5000 {
		t.Errorf("the total is %d", total)
	}
}

// awaitTotal waits until a put has scanned all of its sources.
func awaitTotal(ctx context.Context, meter *report.Meter) (err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for err == nil && meter.Read().TotalBytes < 0 {
		err = pace.Sleep(ctx, time.Millisecond)
	}
	return err
}

func TestAFileThatChangesLongAfterTheScanIsStoredAsItIsThen(t *testing.T) {
	s, meter := archivetest.NewQuick(t, archivetest.Small, 6), new(report.Meter)
	s.Write("src/z/archived", 100)
	s.Put("src")
	s.Write("src/a", 12_000_000)
	s.Write("src/loaded", 100)
	for i := range 1200 { // more than are loaded ahead
		s.Write(fmt.Sprint("src/m/", i), 0)
	}
	s.Write("src/z/small", 100)
	s.Write("src/z/large", 100_000)
	changed := map[string]int{"src/loaded": 101, "src/z/archived": 100, "src/z/small": 50_000, "src/z/large": 200}
	meanwhile := sync.OnceValue(func() error {
		err := awaitTotal(t.Context(), meter)
		time.Sleep(put.StaleAfter)
		for name, size := range changed {
			s.Write(name, size)
		}
		return err
	})
	s.Restart(0, func(_ int, op string) error {
		if op == "write" {
			return meanwhile()
		}
		return nil
	})
	watch := s.Watch()
	watch.Meter = meter
	summary, err := put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/", put.Options{Watch: watch})
	s.Expect(nil, err)
	for name := range changed {
		holds(s, "/"+name, name)
	}
	if summary.Warnings != int64(len(changed)) {
		t.Errorf("there were warnings of %v", s.Saw(report.EventWarning))
	}
}
