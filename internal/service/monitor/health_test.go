package monitor

import (
	"errors"
	"log/slog"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"nlda/fta"
	"nlda/internal/stripes/metrics"
	"nlda/stripe"
)

func sound() fta.Overview {
	return fta.Overview{
		Geometry: stripe.Geometry{DataShards: 120, ParityShards: 24}, Threshold: 18, ReportUntil: time.Now().Add(time.Hour),
		Disks: []fta.DiskStatus{{ID: "0", Host: "<h>", State: fta.DiskUp}, {ID: "1", State: fta.DiskLost}},
		Sweep: &fta.Sweep{Began: time.Now(), Ended: time.Now(), Status: fta.Status{Margin: 6, Stripes: 1, Defects: map[int]int64{17: 1}, Margins: map[int]int64{6: 1}}},
	}
}

func TestGrades(t *testing.T) {
	for reason, c := range map[string]struct {
		change func(*fta.Overview)
		want   grade
	}{
		"":                {func(*fta.Overview) {}, healthy},
		"first sweep":     {func(v *fta.Overview) { v.Sweep = nil }, unknown},
		"have changed":    {func(v *fta.Overview) { v.Sweep.Outdated = true }, unknown},
		"fallen behind":   {func(v *fta.Overview) { v.Sweep.Began = time.Unix(1, 0); v.Sweep.Ended = v.Sweep.Began }, unknown},
		"1 disk is down":  {func(v *fta.Overview) { v.Disks[0].State = fta.DiskDown }, degraded},
		"group is silent": {func(v *fta.Overview) { v.Silent = []fta.SilentGroup{{Group: "1.a", Disk: "0"}} }, degraded},
		"2 stripes are":   {func(v *fta.Overview) { v.Sweep.Due = 2 }, degraded},
		"30 days":         {func(v *fta.Overview) { v.Sweep.Scrubbed = time.Now().AddDate(0, 0, -31) }, degraded},
		"90% full":        {func(v *fta.Overview) { v.Space.Fullest = 0.9 }, degraded},
		"5 more shards":   {func(v *fta.Overview) { v.Sweep.Margin, v.Sweep.Due = 5, 1 }, critical},
		"too few":         {func(v *fta.Overview) { v.Sweep.Margin, v.Sweep.Unreadable = -1, 1 }, critical},
	} {
		view := sound()
		c.change(&view)
		if got := judge(&observation{Overview: view}, time.Minute); got.Grade != c.want || !strings.Contains(strings.Join(got.Reasons, " "), reason) {
			t.Errorf("%q: %+v, want %s", reason, got, c.want)
		}
	}
}

func TestTheHistogramShowsTheMarginsThatHoldNow(t *testing.T) {
	view := sound()
	view.Sweep.Stripes, view.Sweep.Defects, view.Sweep.Margins = 10, map[int]int64{0: 10}, map[int]int64{7: 1, 6: 2, 5: 3, -1: 1, -30: 3}
	got := slices.DeleteFunc(bars(view), func(b bar) bool { return b.Stripes == 0 })
	if want := []bar{{7, 1, 29, healthy}, {6, 2, 46, degraded}, {5, 3, 58, critical}, {-1, 4, 67, critical}}; !slices.Equal(got, want) {
		t.Errorf("the bars are %v", got)
	}
}

func TestNothingIsReportedThatIsNotKnown(t *testing.T) {
	m := &monitor{Options: Options{Lease: time.Hour, Log: slog.New(slog.DiscardHandler)}}
	expect := func(margins int, texts ...string) {
		t.Helper()
		if got := testutil.CollectAndCount(collector(m.collect), "fta_archive_margin_shards"); got != margins {
			t.Errorf("%d margins, want %d", got, margins)
		}
		reply := httptest.NewRecorder()
		m.servePage(reply, nil)
		for _, text := range texts {
			if page := reply.Body.String(); !strings.Contains(page, text) || strings.Contains(page, "/home/") {
				t.Errorf("the page lacks %q, or has a file's name:\n%s", text, page)
			}
		}
	}
	expect(0, "<h1>unknown")
	view := sound()
	m.observe(view, nil)
	expect(1, "<h1>healthy", "&lt;h&gt;")
	m.observe(view, errors.New("/home/file is damaged"))
	expect(0, "<h1>unknown")
	m.last.Store(&observation{Overview: view, at: time.Now().Add(-3 * time.Hour)}) // the next look hangs
	expect(0, "<h1>unknown")
	view.ReportUntil = time.Now()
	m.observe(view, nil)
	expect(0, "<h1>healthy")
}

func TestRatesAreOfTheLastMinute(t *testing.T) {
	var samples []sample
	for i, began := 0, time.Now(); i <= 24; i++ { // a minute at 100 bytes a second, and one at 20
		seconds := float64(5 * i)
		samples = append(samples, sample{
			began.Add(time.Duration(i) * sampleEvery),
			map[metrics.Direction]float64{metrics.Put: 20*seconds + 80*min(seconds, 60)}, map[metrics.Stage]float64{metrics.FileMetadata: seconds / 4},
		})
	}
	var p page
	p.addWork(samples)
	if put := p.Flows[0]; put.Rate != 20 || put.Total != 7200 || p.Peak != 100 || !strings.HasSuffix(put.Points, " 100.0,80.0 ") || p.Stages[0].Percent != 25 {
		t.Errorf("%+v, with a peak of %v and %+v", put, p.Peak, p.Stages)
	}
}
