package put_test

import (
	"bytes"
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
	s.Write("src/a", 12_000_000)
	for i := range 1200 { // more than are loaded ahead
		s.Write(fmt.Sprint("src/m/", i), 0)
	}
	s.Write("src/z/small", 100)
	s.Write("src/z/large", 100_000)
	var small, large []byte
	meanwhile := sync.OnceValue(func() error {
		err := awaitTotal(t.Context(), meter)
		small, large = s.Write("src/z/small", 50_000), s.Write("src/z/large", 200)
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
	for path, want := range map[string][]byte{"/src/z/small": small, "/src/z/large": large} {
		if got, err := s.Cat(path); err != nil || !bytes.Equal(got, want) || summary.Warnings != 2 {
			t.Errorf("%s has %d bytes, after the events %v: %v", path, len(got), s.Saw(report.EventWarning), err)
		}
	}
}
