package monitor

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"nlda/fta"
	"nlda/internal/stripes/metrics"
)

//go:embed page.html
var pageText string

var pageTemplate = template.Must(template.New("page").Funcs(template.FuncMap{
	"size":  func(n int64) string { return humanize.IBytes(uint64(max(n, 0))) },
	"rate":  func(n float64) string { return humanize.IBytes(uint64(n)) + "/s" },
	"comma": humanize.Comma,
	"brief": func(n int64) string { return strings.ReplaceAll(humanize.SIWithDigits(float64(n), 0, ""), " ", "") },
	"ago":   humanize.Time,
}).Parse(pageText))

// recent is the time over which the page averages its rates.
const recent = time.Minute

// page is all that the template sees. Anyone may read it, so it has no error's text: that could name a user's file.
type page struct {
	Archive, Daemon string
	Now             time.Time
	verdict
	View          *fta.Overview
	Bars          []bar
	Hosts         []*host
	Queued, Doing int
	Flows         []flow
	Since         time.Time
	Peak          float64
	Stages        []stageLoad
}

// bar is the stripes that have one margin. That of -1 has all that cannot be read.
type bar struct {
	Margin  int
	Stripes int64
	Percent float64
	Grade   grade
}

// flow is the throughput in one direction.
type flow struct {
	Direction metrics.Direction
	Rate      float64
	Total     int64
	Points    string // in a box of 100 by 100
}

type stageLoad struct {
	Stage   metrics.Stage
	Percent int
}

func (m *monitor) servePage(w http.ResponseWriter, _ *http.Request) {
	s := m.current()
	p := page{Archive: m.archive, Daemon: m.Name, Now: time.Now().UTC(), verdict: judge(s, m.SweepEvery)}
	if s != nil {
		p.View, p.Hosts, p.Bars = &s.Overview, byHost(s.Disks), bars(s.Overview)
		p.Queued, p.Doing = s.Jobs[fta.JobQueued], s.Jobs[fta.JobRunning]
	}
	p.addWork(m.history.read())
	var text bytes.Buffer
	if err := pageTemplate.Execute(&text, p); err != nil {
		m.Log.Error("the status page cannot be made", "error", err)
		http.Error(w, "The page cannot be made. The daemon's log says why.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = text.WriteTo(w) // it fails only if the reader has gone
}

// bars has a logarithmic scale, since the few stripes on the right matter more than the millions on the left.
func bars(view fta.Overview) (all []bar) {
	if view.Sweep == nil || view.Sweep.Margins == nil && view.Sweep.Stripes > 0 { // a daemon of release 1 has swept
		return nil
	}
	widest, stripes := view.Geometry.ParityShards, map[int]int64{}
	for margin, n := range view.Sweep.Margins {
		widest = max(widest, margin)
		stripes[max(margin, -1)] += n
	}
	for margin := widest; margin >= -1; margin-- {
		b := bar{Margin: margin, Stripes: stripes[margin], Grade: gradeOf(margin, view)}
		if b.Stripes > 0 {
			b.Percent = math.Round(100 * math.Log1p(float64(b.Stripes)) / math.Log1p(float64(max(b.Stripes, view.Sweep.Stripes))))
		}
		all = append(all, b)
	}
	return all
}

func (p *page) addWork(samples []sample) {
	if len(samples) < 2 {
		return
	}
	last, directions := samples[len(samples)-1], []metrics.Direction{metrics.Put, metrics.Get}
	p.Since = samples[0].at
	since := within(samples[:len(samples)-1], samples[len(samples)-2].at, recent-sampleEvery)[0]
	for _, d := range directions {
		for i, s := range samples[1:] {
			p.Peak = max(p.Peak, s.rate(samples[i], d))
		}
	}
	for _, d := range directions {
		f := flow{Direction: d, Rate: last.rate(since, d), Total: int64(last.bytes[d])}
		for i, s := range samples[1:] {
			f.Points += fmt.Sprintf("%.1f,%.1f ", 100*s.at.Sub(p.Since).Seconds()/last.at.Sub(p.Since).Seconds(), 100-100*s.rate(samples[i], d)/max(p.Peak, 1))
		}
		p.Flows = append(p.Flows, f)
	}
	for _, stage := range metrics.Stages() {
		share := (last.busy[stage] - since.busy[stage]) / last.at.Sub(since.at).Seconds()
		p.Stages = append(p.Stages, stageLoad{stage, min(100, int(math.Round(100*share)))})
	}
}
