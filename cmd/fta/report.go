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
	"nlda/internal/config"
)

// reporter tells of a transfer: its progress, its events and its closing summary.
type reporter struct {
	*app
	doing, did string // such as "storing" and "stored"
	dryRun     bool
	// listDamage names each damaged shard even without --verbose.
	listDamage bool
	every      config.Duration

	began    time.Time
	progress *progress
	events   jsonArray[jsonEvent]
}

type jsonEvent struct {
	Event fta.EventKind `json:"event"`
	jsonPath
	Size  int64  `json:"size"`
	Error string `json:"error,omitempty"`
}

type jsonSummary struct {
	DryRun            bool    `json:"dry_run"`
	Files             int64   `json:"files"`
	Directories       int64   `json:"directories"`
	Bytes             int64   `json:"bytes"`
	Skipped           int64   `json:"skipped"`
	Failed            int64   `json:"failed"`
	Warnings          int64   `json:"warnings"`
	DamagedShards     int64   `json:"damaged_shards"`
	UnreachableShards int64   `json:"unreachable_shards"`
	Seconds           float64 `json:"seconds"`
	ExitCode          int     `json:"exit_code"`
	Error             string  `json:"error,omitempty"`
}

func (a *app) newReporter(cmd *cobra.Command, doing, did string) *reporter {
	r := &reporter{app: a, doing: doing, did: did, every: config.Duration{Duration: 30 * time.Second}, events: jsonArray[jsonEvent]{app: a}}
	a.jsonFlag(cmd)
	cmd.Flags().Var(&r.every, "progress-every", "time between progress lines in a log")
	return r
}

// run calls a transfer with a Watch, and reports all that comes of it.
func (r *reporter) run(transfer func(fta.Watch) (fta.Summary, error)) error {
	r.interrupts.transferring.Store(true)
	r.began = time.Now()
	watch := fta.Watch{OnEvent: r.event}
	if !r.quiet && !r.dryRun {
		r.progress = startProgress(r.doing, r.every.Duration)
		watch.Meter = &r.progress.meter
	}
	if r.json {
		fmt.Fprint(r.out, `{"events":`)
	}
	summary, err := transfer(watch)
	if r.progress != nil {
		r.progress.stop()
	}
	if r.json {
		return cmp.Or(err, r.closeJSON(summary, err))
	}
	flushErr := r.out.Flush()
	if !r.quiet && (err == nil || summary.Files+summary.Skipped+summary.Bytes > 0) {
		fmt.Fprintf(os.Stderr, "fta: %s\n", r.summarise(summary))
	}
	warnOfShards(summary)
	return cmp.Or(err, flushErr)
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
	case ordinary && !r.json:
		var out io.Writer = r.out
		if r.outTerminal && r.progress != nil && messages != os.Stderr {
			out = messages // the same screen
		}
		verb := r.verb()
		if e.Kind == fta.EventSkipped {
			verb = "skipped"
		}
		fmt.Fprintf(out, "%s %s\n", verb, quote(e.Path))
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
		parts = append(parts, count(s.DamagedShards, "shard is", "shards are")+" missing or corrupt")
	}
	if s.UnreachableShards > 0 {
		parts = append(parts, count(s.UnreachableShards, "shard is", "shards are")+" on disks that are down")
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

// closeJSON adds the summary's fields to the object that run has opened.
func (r *reporter) closeJSON(s fta.Summary, failure error) error {
	r.events.close()
	summary := jsonSummary{
		r.dryRun, s.Files, s.Dirs, s.Bytes, s.Skipped, s.Failed, s.Warnings, s.DamagedShards, s.UnreachableShards,
		time.Since(r.began).Seconds(), exitCode(failure), "",
	}
	if failure != nil {
		summary.Error = failure.Error()
	}
	fields, err := json.Marshal(summary)
	if err == nil {
		_, err = fmt.Fprintf(r.out, ",%s\n", fields[1:])
	}
	return err
}
