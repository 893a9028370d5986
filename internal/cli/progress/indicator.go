package progress

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"nlda/fta"
	"nlda/internal/cli/display"
)

const (
	barRefresh = 200 * time.Millisecond
	// rateWindow is how far back the rate looks, so that it follows a change of pace.
	rateWindow = 20 * time.Second
)

// indicator shows a meter on standard error: as a bar on a terminal, and otherwise as a plain line now and then.
type indicator struct {
	meter   fta.Meter
	history []reading
	// messages is the writer for other output, which would garble the bar if it went straight to standard error.
	messages io.Writer
	stop     func()
}

type reading struct {
	when  time.Time
	bytes int64
}

func startIndicator(verb, unit string, every time.Duration) *indicator {
	p := &indicator{history: []reading{{when: time.Now()}}, messages: os.Stderr}
	show := func(_ fta.Progress, text string) { fmt.Fprintf(os.Stderr, "fta: %s %s\n", verb, text) }
	finish := func() {}
	if term.IsTerminal(int(os.Stderr.Fd())) && os.Getenv("TERM") != "dumb" {
		every = barRefresh
		show, finish = p.startBar(verb)
	}
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(every)
		defer ticker.Stop()
		for {
			select {
			case <-done:
				return
			case now := <-ticker.C:
				state := p.meter.Read()
				show(state, display.Progress(state, unit, p.rate(reading{now, state.Bytes})))
			}
		}
	})
	p.stop = func() {
		close(done)
		running.Wait()
		finish()
	}
	return p
}

func (p *indicator) startBar(verb string) (show func(fta.Progress, string), finish func()) {
	var mu sync.Mutex
	var text string
	container := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithRefreshRate(barRefresh))
	bar := container.AddBar(0, mpb.BarRemoveOnComplete(),
		mpb.PrependDecorators(decor.Name(verb)),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
			mu.Lock()
			defer mu.Unlock()
			return text
		})))
	p.messages = container
	show = func(state fta.Progress, now string) {
		mu.Lock()
		text = now
		mu.Unlock()
		if state.TotalBytes > 0 {
			bar.SetTotal(state.TotalBytes, false)
			bar.SetCurrent(state.Bytes)
		}
	}
	return show, func() {
		bar.Abort(true)
		container.Wait()
	}
}

// rate takes a reading, and returns the recent bytes per second.
func (p *indicator) rate(now reading) float64 {
	for len(p.history) > 1 && now.when.Sub(p.history[1].when) > rateWindow {
		p.history = p.history[1:]
	}
	then := p.history[0]
	p.history = append(p.history, now)
	return float64(now.bytes-then.bytes) / max(now.when.Sub(then.when).Seconds(), 1e-3)
}
