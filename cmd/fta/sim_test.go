package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/simcmd"
)

// refusal runs a simulator in this process, and returns its error if that would be exit code 2.
func refusal(t *testing.T, args ...string) string {
	a := app.New(io.Discard)
	root := rootCommand(a)
	root.SetArgs(append([]string{"sim"}, args...))
	// A simulation that starts ends at once, and so is no refusal.
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := root.ExecuteContext(ctx); err != nil && (!a.Started() || errors.Is(err, fta.ErrInvalid)) {
		return err.Error()
	}
	return ""
}

func TestSimNamesEachBadValue(t *testing.T) {
	needs := map[string][]string{
		"odds": {"--disks=200", "--failed=3"}, "weibull-shape": {"--weibull-scale=9y"}, "weibull-scale": {"--weibull-shape=1"},
		"bad-batch-time": {"--bad-batch=9"}, "disk-age": {"--weibull-scale=9y", "--weibull-shape=1"},
	}
	canBeZero := []string{"failed", "seed", "disk-age", "outage-rate", "sector-errors", "scrub-interval", "read-rate", "host-losses", "replace-time", "ftas",
		"bad-batch", "host-loss-rate", "declare-delay", "failure-rate", "retry-time", "latency", "pack-time", "unpack-time", "row-time", "commit-time"}
	huge := map[string]string{"SIZE": "7EiB", "TIME": "290y"}
	for _, cmd := range simcmd.Command(app.New(io.Discard)).Commands() {
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			values := []string{"-1", "NaN", "Inf", ""}
			if flag.Name != "seed" && flag.Name != "weibull-scale" {
				values = append(values, cmp.Or(huge[flag.Value.Type()], "9223372036854775807"))
			}
			if !slices.Contains(canBeZero, flag.Name) && flag.Value.Type() != "bool" {
				values = append(values, "0")
			}
			for _, value := range values {
				args := slices.Concat([]string{cmd.Name()}, needs[cmd.Name()], needs[flag.Name], []string{"--" + flag.Name + "=" + value})
				if message := refusal(t, args...); !strings.Contains(message, "--"+flag.Name) {
					t.Errorf("%q: %q", args, message)
				}
			}
		})
	}
}

func TestSimNamesContradictions(t *testing.T) {
	for line, want := range map[string]string{
		"odds --disks 5":                                                        "failed",
		"odds --disks 5 --failed 6":                                             "--failed",
		"odds --disks 5 --failed 1 --data-shards 250":                           "--parity-shards",
		"durability --disks 100":                                                "--disks",
		"durability --disks 200 --hosts 201":                                    "--hosts",
		"durability --threshold 25":                                             "--threshold",
		"durability --data 61PB":                                                "--data",
		"durability --annual-failure-rate 2":                                    "2%",
		"durability --weibull-shape 1":                                          "weibull-scale",
		"durability --disk-age 1y":                                              "--weibull-shape",
		"durability --disk-losses 3 --annual-failure-rate 1%":                   "disk-losses",
		"durability --weibull-shape 5 --weibull-scale 30d":                      "--weibull-scale",
		"durability --outage-rate 300 --outage-time 2d":                         "--outage-time",
		"durability --scrub-interval 1s":                                        "--scrub-interval",
		"durability --bad-batch-time 1d":                                        "needs --bad-batch",
		"durability --bad-batch 9 --tenancy 1d":                                 "--bad-batch-time",
		"durability --host-loss-rate 1 --tenancy 20y":                           "--host-loss-rate",
		"kvs --servers 2 --copies 3":                                            "--copies",
		"kvs --topology chord --client-selection":                               "--client-selection",
		"kvs --copies 3 --read-quorum 2":                                        "--consistency",
		"kvs --copies 3 --consistency eventual --write-quorum 4":                "--write-quorum",
		"kvs --servers 4096":                                                    "--clients-per-server",
		"catalog --osds 2":                                                      "--copies",
		"catalog --commands put,rm":                                             "--commands",
		"plan --disks 60":                                                       "--host-losses",
		"plan --host-losses 100 --max-shards 20":                                "--max-shards",
		"rebuild --replicas 3 --data-shards 4":                                  "replicas",
		"rebuild --servers 3":                                                   "--servers",
		"rebuild --servers 4 --disks-per-server 60 --data-shards 120":           "--parity-shards",
		"rebuild --servers 30 --parity-shards 24 --placement ring":              "--servers",
		"rebuild --buffer-size 2GiB":                                            "--buffer-memory",
		"rebuild --piece-size 1TiB --buffer-size 4K":                            "--transfers",
		"rebuild --servers 16384 --virtual-nodes 1 --placement-groups 16000000": "--placement-groups",
	} {
		if message := refusal(t, strings.Fields(line)...); !strings.Contains(message, want) {
			t.Errorf("%s: %q does not name %s", line, message, want)
		}
	}
}
