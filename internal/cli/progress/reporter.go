// Package progress reports a running command: its progress bar or lines, its events and its summary, as text or as JSON.
package progress

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/host/config"
)

// Reporter prints the progress, the events and the closing summary of one call, as text or as JSON.
type Reporter struct {
	app        *app.App
	doing, did string // such as "storing" and "stored"
	dryRun     bool
	// listDamage names each damaged shard even without --verbose.
	listDamage bool
	unit       string // what the progress counts
	every      config.Duration

	began     time.Time
	indicator *indicator
	events    *jsonout.Array[jsonout.Event]
}

// NewReporter returns a reporter that counts files, and adds --json and --progress-every to the command. doing and did are its
// verbs, such as "storing" and "stored".
func NewReporter(a *app.App, cmd *cobra.Command, doing, did string) *Reporter {
	r := &Reporter{app: a, doing: doing, did: did, unit: "file", every: config.Duration{Duration: 30 * time.Second}}
	a.AddJSONFlag(cmd)
	cmd.Flags().Var(&r.every, "progress-every", "time between progress lines in a log")
	return r
}

// NewStripeReporter is like NewReporter, for a command that counts stripes.
func NewStripeReporter(a *app.App, cmd *cobra.Command, doing, did string) *Reporter {
	r := NewReporter(a, cmd, doing, did)
	r.unit = "stripe"
	return r
}

// Report makes a call with a Watch, and prints its progress and its events. The call returns its summary as the fields of a
// JSON object, and as a line, which may be empty.
func Report[Fields any](r *Reporter, call func(fta.Watch) (Fields, string, error)) error {
	r.app.BeginTransfer()
	r.began, r.events = time.Now(), jsonout.NewArray[jsonout.Event](r.app.Out)
	watch := fta.Watch{OnEvent: r.event}
	if !r.app.Quiet && !r.dryRun {
		r.indicator = startIndicator(r.doing, r.unit, r.every.Duration)
		watch.Meter = &r.indicator.meter
	}
	if r.app.JSON {
		fmt.Fprint(r.app.Out, `{"events":`)
	}
	fields, line, err := call(watch)
	if r.indicator != nil {
		r.indicator.stop()
	}
	if r.app.JSON {
		closeErr := closeJSON(r, fields, err)
		return cmp.Or(err, closeErr)
	}
	flushErr := r.app.Out.Flush()
	if !r.app.Quiet && line != "" {
		fmt.Fprintf(os.Stderr, "fta: %s\n", line)
	}
	return cmp.Or(err, flushErr)
}

// Transfer is Report for a call that moves or reads the data of files.
func (r *Reporter) Transfer(transfer func(fta.Watch) (fta.Summary, error)) error {
	var s fta.Summary
	err := Report(r, func(watch fta.Watch) (_ jsonout.Summary, line string, err error) {
		s, err = transfer(watch)
		if err == nil || s.Files+s.Skipped+s.Kept+s.Bytes > 0 {
			line = r.summarise(s)
		}
		return jsonout.NewSummary(s), line, err
	})
	if !r.app.JSON {
		WarnOfShards(s)
	}
	return err
}

// Item lists something that was done, if --verbose or --dry-run was given.
func (r *Reporter) Item(j jsonout.Event, text string) {
	switch {
	case !r.app.Verbose && !r.dryRun:
	case r.app.JSON:
		_ = r.events.Add(j) // the last flush reports any error
	default:
		r.list(r.Verb(), text)
	}
}

func (r *Reporter) list(verb, text string) {
	var out io.Writer = r.app.Out
	if r.app.OutTerminal && r.indicator != nil && r.indicator.messages != os.Stderr {
		out = r.indicator.messages // both go to the terminal that shows the bar
	}
	fmt.Fprintf(out, "%s %s\n", verb, text)
}

func (r *Reporter) event(e fta.Event) {
	var messages io.Writer = os.Stderr
	if r.indicator != nil {
		messages = r.indicator.messages
	}
	ordinary := e.Kind == fta.EventDone || e.Kind == fta.EventSkipped || e.Kind == fta.EventKept || e.Kind == fta.EventRemoved
	listed := r.app.Verbose || r.dryRun && e.Kind == fta.EventDone
	if e.Kind == fta.EventDamage && !r.app.Verbose && !r.listDamage || ordinary && !listed {
		return
	}
	if r.app.JSON {
		j := jsonout.Event{Event: e.Kind, PathFields: jsonout.NewPathFields(e.Path), Size: e.Size}
		if e.Err != nil {
			j.Error = e.Err.Error()
		}
		_ = r.events.Add(j) // the last flush reports any error
	}
	switch {
	case e.Kind == fta.EventResumed && !r.app.Quiet:
		fmt.Fprintf(messages, "fta: %s: resuming at %s\n", display.Quote(e.Path), display.Size(e.Size))
	case e.Err != nil:
		app.PrintProblem(messages, e)
	case e.Kind == fta.EventDone && !r.app.JSON:
		r.list(r.Verb(), display.Quote(e.Path))
	case ordinary && !r.app.JSON:
		r.list(string(e.Kind), display.Quote(e.Path))
	}
}

// Verb returns the past tense for the summary, such as "stored" or, in a dry run, "would have stored".
func (r *Reporter) Verb() string {
	if r.dryRun {
		return "would have " + r.did
	}
	return r.did
}

// WarnOfShards warns of the damaged, unreachable and healed shards that a read has met.
func WarnOfShards(s fta.Summary) {
	var parts []string
	if s.DamagedShards > 0 {
		parts = append(parts, display.Count(s.DamagedShards, "shard was", "shards were")+" missing or corrupt")
	}
	if s.UnreachableShards > 0 {
		parts = append(parts, display.Count(s.UnreachableShards, "shard is", "shards are")+" on disks that are down")
	}
	if s.HealedShards > 0 {
		parts = append(parts, display.Count(s.HealedShards, "defective shard has", "defective shards have")+" been rewritten")
	}
	if len(parts) > 0 {
		fmt.Fprintf(os.Stderr, "fta: warning: %s; `fta status` shows the margin that is left\n", strings.Join(parts, ", and "))
	}
}

func (r *Reporter) summarise(s fta.Summary) string {
	text := fmt.Sprintf("%s %s", r.Verb(), display.Count(s.Files, "file", "files"))
	if s.Dirs > 0 {
		text += " and " + display.Count(s.Dirs, "directory", "directories")
	}
	text += ", " + display.Size(s.Bytes)
	if took := time.Since(r.began); !r.dryRun {
		text += fmt.Sprintf(", in %s (%s/s)", took.Round(10*time.Millisecond), display.Size(int64(float64(s.Bytes)/took.Seconds())))
	}
	if s.Skipped > 0 {
		text += "; skipped " + display.Count(s.Skipped, "that was", "that were") + " already there"
	}
	if s.Replaced > 0 {
		text += "; " + strings.Replace(r.Verb(), r.did, "replaced ", 1) + display.Count(s.Replaced, "file", "files")
	}
	if s.Kept > 0 {
		text += "; kept " + display.Count(s.Kept, "that was", "that were") + " in the way"
	}
	if s.Removed > 0 {
		text += "; removed " + display.Count(s.Removed, "local file", "local files")
	}
	if s.Failed > 0 {
		text += fmt.Sprintf("; %d failed", s.Failed)
	}
	return text
}

// closeJSON adds a summary's fields to the object that Report has opened.
func closeJSON[Fields any](r *Reporter, fields Fields, failure error) error {
	r.events.Close()
	ending := jsonout.Ending{DryRun: r.dryRun, Seconds: time.Since(r.began).Seconds(), ExitCode: exit.Code(failure)}
	if failure != nil {
		ending.Error = failure.Error()
	}
	first, firstErr := json.Marshal(fields)
	last, lastErr := json.Marshal(ending)
	if err := cmp.Or(firstErr, lastErr); err != nil {
		return err
	}
	_, err := fmt.Fprintf(r.app.Out, ",%s,%s\n", first[1:len(first)-1], last[1:])
	return err
}

// Edit is Report for a call that only edits the catalog, and so has no summary line.
func (r *Reporter) Edit(call func(fta.Watch) (fta.Summary, error)) error {
	return Report(r, func(watch fta.Watch) (jsonout.Summary, string, error) {
		s, err := call(watch)
		return jsonout.NewSummary(s), "", err
	})
}

// AddDryRunFlag adds --dry-run to a command.
func (r *Reporter) AddDryRunFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVarP(&r.dryRun, "dry-run", "n", false, "list what would be done, and change nothing")
}

// DryRun reports whether --dry-run was given.
func (r *Reporter) DryRun() bool { return r.dryRun }

// ListDamage makes the reporter name each damaged shard, even without --verbose.
func (r *Reporter) ListDamage() { r.listDamage = true }

// SetVerbs replaces the verbs, for a command that learns only when it runs what it is reporting.
func (r *Reporter) SetVerbs(doing, did string) { r.doing, r.did = doing, did }

// SetElapsed makes the summary give d as the time that the work has taken so far, in place of the time that this process has waited.
func (r *Reporter) SetElapsed(d time.Duration) { r.began = time.Now().Add(-d) }
