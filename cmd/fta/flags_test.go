package main

import (
	"context"
	"io"
	"io/fs"
	"reflect"
	"slices"
	"testing"

	"github.com/spf13/pflag"

	"nlda/fta"
	"nlda/internal/cli/app"
)

// optionsRecorder is an archive that only keeps the options of the last put or get.
type optionsRecorder struct {
	app.Archive
	options reflect.Value
}

func (r *optionsRecorder) Put(_ context.Context, _ []string, _ string, opts fta.PutOptions) (fta.Summary, error) {
	r.options = reflect.ValueOf(opts)
	return fta.Summary{}, nil
}

func (r *optionsRecorder) Get(_ context.Context, _ []string, _ string, opts fta.GetOptions) (fta.Summary, error) {
	r.options = reflect.ValueOf(opts)
	return fta.Summary{}, nil
}

func (*optionsRecorder) Stat(context.Context, string) (fta.Info, error) {
	return fta.Info{}, fs.ErrNotExist
}
func (*optionsRecorder) Close() error { return nil }

// optionsOf runs a command line, and returns the options that reach the archive. The value is invalid if the line is refused.
func optionsOf(t *testing.T, args ...string) reflect.Value {
	a, recorder := app.New(io.Discard), new(optionsRecorder)
	a.Open = func(context.Context) (app.Archive, error) { return recorder, nil }
	root := rootCommand(a)
	root.SetOut(io.Discard)
	root.SetArgs(args)
	if root.ExecuteContext(t.Context()) != nil {
		return reflect.Value{}
	}
	return recorder.options
}

// Each flag is given alone. An option that none of them sets cannot be reached from the command line, except for the logs,
// which come from its redirections.
func TestEveryTransferOptionHasAFlag(t *testing.T) {
	for command, options := range map[string]reflect.Type{"put": reflect.TypeFor[fta.PutOptions](), "get": reflect.TypeFor[fta.GetOptions]()} {
		cmd, _, err := rootCommand(app.New(io.Discard)).Find([]string{command})
		must(t, err)
		var runs []reflect.Value
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if flag.Name == "slurm" || flag.Name == "detach" { // these hand the same options to another process
				return
			}
			for _, value := range []string{"1", "1s"} { // one of them suits a switch, a number, a size, a time or a name
				if got := optionsOf(t, command, "--quiet", "--"+flag.Name+"="+value, "/source", "dest/."); got.IsValid() {
					runs = append(runs, got)
				}
			}
		})
		for _, field := range reflect.VisibleFields(options) {
			_, ofWatch := reflect.TypeFor[fta.Watch]().FieldByName(field.Name)
			isSet := func(run reflect.Value) bool { return !run.FieldByIndex(field.Index).IsZero() }
			if !field.Anonymous && !ofWatch && field.Name != "Logs" && !slices.ContainsFunc(runs, isSet) {
				t.Errorf("no flag of `fta %s` sets the option %s: add one in internal/cli/usercmd/transfer.go", command, field.Name)
			}
		}
	}
}
