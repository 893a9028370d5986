package main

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
	"nlda/internal/host/config"
)

// reporter tells of a transfer: its progress, its events and its closing summary.
type reporter struct {
	*app
	doing, did string // such as "storing" and "stored"
	dryRun     bool
	// listDamage names each damaged shard even without --verbose.
	listDamage bool
	// routine keeps quiet about a run that had nothing to do.
	routine bool
	unit    string // what the progress counts
	every   config.Duration

	began    time.Time
	progress *progress
	events   jsonArray[jsonEvent]
}

type jsonEvent struct {
	Event fta.EventKind `json:"event"`
	jsonPath
	Size   int64  `json:"size"`
	Stripe string `json:"stripe,omitempty"`
	Reason string `json:"reason,omitempty"`
	Error  string `json:"error,omitempty"`
}

type jsonSummary struct {
	Files             int64 `json:"files"`
	Directories       int64 `json:"directories"`
	Bytes             int64 `json:"bytes"`
	Skipped           int64 `json:"skipped"`
	Failed            int64 `json:"failed"`
	Warnings          int64 `json:"warnings"`
	DamagedShards     int64 `json:"damaged_shards"`
	UnreachableShards int64 `json:"unreachable_shards"`
	HealedShards      int64 `json:"healed_shards"`
}

func newJSONSummary(s fta.Summary) jsonSummary {
	return jsonSummary{s.Files, s.Dirs, s.Bytes, s.Skipped, s.Failed, s.Warnings, s.DamagedShards, s.UnreachableShards, s.HealedShards}
}

// jsonEnding is the fields that every report ends with.
type jsonEnding struct {
	DryRun   bool    `json:"dry_run"`
	Seconds  float64 `json:"seconds"`
	ExitCode int     `json:"exit_code"`
	Error    string  `json:"error,omitempty"`
}

func (a *app) newReporter(cmd *cobra.Command, doing, did string) *reporter {
	r := &reporter{app: a, doing: doing, did: did, unit: "file", every: config.Duration{Duration: 30 * time.Second}}
	a.jsonFlag(cmd)
	cmd.Flags().Var(&r.every, "progress-every", "time between progress lines in a log")
	return r
}

func (a *app) newStripeReporter(cmd *cobra.Command, doing, did string) *reporter {
	r := a.newReporter(cmd, doing, did)
	r.unit = "stripe"
	return r
}

// report makes a call with a Watch, and reports all that comes of it. The call returns its summary as the fields of a
// JSON object, and as a line, which may be empty.
func report[Fields any](r *reporter, call func(fta.Watch) (Fields, string, error)) error {
	r.interrupts.transferring.Store(true)
	r.began, r.events = time.Now(), jsonArray[jsonEvent]{app: r.app}
	watch := fta.Watch{OnEvent: r.event}
	if !r.quiet && !r.dryRun {
		r.progress = startProgress(r.doing, r.unit, r.every.Duration)
		watch.Meter = &r.progress.meter
	}
	if r.json {
		fmt.Fprint(r.out, `{"events":`)
	}
	fields, line, err := call(watch)
	if r.progress != nil {
		r.progress.stop()
	}
	if r.json {
		return cmp.Or(err, closeJSON(r, fields, err))
	}
	flushErr := r.out.Flush()
	if !r.quiet && line != "" {
		fmt.Fprintf(os.Stderr, "fta: %s\n", line)
	}
	return cmp.Or(err, flushErr)
}

// run is report for a call that works on files.
func (r *reporter) run(transfer func(fta.Watch) (fta.Summary, error)) error {
	var s fta.Summary
	err := report(r, func(watch fta.Watch) (_ jsonSummary, line string, err error) {
		if s, err = transfer(watch); err == nil || s.Files+s.Skipped+s.Bytes > 0 {
			line = r.summarise(s)
		}
		return newJSONSummary(s), line, err
	})
	if !r.json {
		warnOfShards(s)
	}
	return err
}

// item lists something that was done, if that is wanted.
func (r *reporter) item(j jsonEvent, text string) {
	switch {
	case !r.verbose && !r.dryRun:
	case r.json:
		_ = r.events.add(j) // out keeps its error for the end
	default:
		r.list(r.verb(), text)
	}
}

func (r *reporter) list(verb, text string) {
	var out io.Writer = r.out
	if r.outTerminal && r.progress != nil && r.progress.messages != os.Stderr {
		out = r.progress.messages // the same screen
	}
	fmt.Fprintf(out, "%s %s\n", verb, text)
}

func (r *reporter) event(e fta.Event) {
	var messages io.Writer = os.Stderr
	if r.progress != nil {
		messages = r.progress.messages
	}
	ordinary := e.Kind == fta.EventDone || e.Kind == fta.EventSkipped
	listed := r.verbose || r.dryRun && e.Kind == fta.EventDone
	if e.Kind == fta.EventDamage && !r.verbose && !r.listDamage || ordinary && !listed {
		return
	}
	if r.json {
		j := jsonEvent{Event: e.Kind, jsonPath: newJSONPath(e.Path), Size: e.Size}
		if e.Err != nil {
			j.Error = e.Err.Error()
		}
		_ = r.events.add(j) // out keeps its error for the end
	}
	switch {
	case e.Kind == fta.EventResumed && !r.quiet:
		fmt.Fprintf(messages, "fta: %s: resuming at %s\n", quote(e.Path), size(e.Size))
	case e.Err != nil:
		printProblem(messages, e)
	case e.Kind == fta.EventSkipped && !r.json:
		r.list("skipped", quote(e.Path))
	case ordinary && !r.json:
		r.list(r.verb(), quote(e.Path))
	}
}

func (r *reporter) verb() string {
	if r.dryRun {
		return "would have " + r.did
	}
	return r.did
}

func printProblem(w io.Writer, e fta.Event) {
	prefix := "fta: "
	if e.Kind != fta.EventFailed {
		prefix += "warning: "
	}
	if e.Path != "" {
		prefix += quote(e.Path) + ": "
	}
	fmt.Fprintln(w, prefix+escape(e.Err.Error()))
}

// problems is the Watch of a command that has no progress or summary.
func (a *app) problems() fta.Watch {
	return fta.Watch{OnEvent: func(e fta.Event) {
		if e.Err != nil && (e.Kind != fta.EventDamage || a.verbose) {
			printProblem(os.Stderr, e)
		}
	}}
}

func warnOfShards(s fta.Summary) {
	var parts []string
	if s.DamagedShards > 0 {
		parts = append(parts, count(s.DamagedShards, "shard was", "shards were")+" missing or corrupt")
	}
	if s.UnreachableShards > 0 {
		parts = append(parts, count(s.UnreachableShards, "shard is", "shards are")+" on disks that are down")
	}
	if s.HealedShards > 0 {
		parts = append(parts, count(s.HealedShards, "defective shard has", "defective shards have")+" been rewritten")
	}
	if len(parts) > 0 {
		fmt.Fprintf(os.Stderr, "fta: warning: %s; `fta status` shows the margin that is left\n", strings.Join(parts, ", and "))
	}
}

func (r *reporter) summarise(s fta.Summary) string {
	text := fmt.Sprintf("%s %s", r.verb(), count(s.Files, "file", "files"))
	if s.Dirs > 0 {
		text += " and " + count(s.Dirs, "directory", "directories")
	}
	text += ", " + size(s.Bytes)
	if took := time.Since(r.began); !r.dryRun {
		text += fmt.Sprintf(", in %s (%s/s)", took.Round(10*time.Millisecond), size(int64(float64(s.Bytes)/took.Seconds())))
	}
	if s.Skipped > 0 {
		text += "; skipped " + count(s.Skipped, "that was", "that were") + " already there"
	}
	if s.Failed > 0 {
		text += fmt.Sprintf("; %d failed", s.Failed)
	}
	return text
}

// closeJSON adds a summary's fields to the object that report has opened.
func closeJSON[Fields any](r *reporter, fields Fields, failure error) error {
	r.events.close()
	ending := jsonEnding{DryRun: r.dryRun, Seconds: time.Since(r.began).Seconds(), ExitCode: exitCode(failure)}
	if failure != nil {
		ending.Error = failure.Error()
	}
	first, firstErr := json.Marshal(fields)
	last, lastErr := json.Marshal(ending)
	if err := cmp.Or(firstErr, lastErr); err != nil {
		return err
	}
	_, err := fmt.Fprintf(r.out, ",%s,%s\n", first[1:len(first)-1], last[1:])
	return err
}
