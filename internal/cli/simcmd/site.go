package simcmd

import (
	"fmt"

	"github.com/spf13/cobra"

	"nlda/internal/cli/display"
	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/internal/sim/durability"
)

// disksPerHost gives the default of --hosts.
const disksPerHost = 60

// siteFlags adds the flags that describe a site to both durability and plan. Call finishSite once the flags are
// parsed: it fills in the fields that depend on several flags.
func siteFlags(cmd *cobra.Command) (site *durability.Site, finishSite func() error) {
	site = &durability.Site{
		DiskSize: 10e12, ShardSize: config.DefaultOnCeph().ShardSize, Tenancy: sim.Year, Failures: durability.Failures{AnnualRate: 0.02},
		OutageTime: 4 * sim.Hour, ScrubInterval: 30 * sim.Day, RepairBandwidth: 10 * gibibyte, SweepTime: 6 * sim.Hour,
	}
	flags, failures := cmd.Flags(), &site.Failures
	flags.IntVar(&site.Disks, "disks", 7200, "`N` disks in all")
	flags.IntVar(&site.Hosts, "hosts", 0, fmt.Sprintf("`N` hosts share the disks (default: one for each %d)", disksPerHost))
	flags.Var(&site.DiskSize, "disk-size", "size of a disk")
	flags.Lookup("disk-size").DefValue = volume(float64(site.DiskSize))
	flags.Var(&site.ShardSize, "shard-size", "size of a shard")
	flags.Var(&site.Tenancy, "tenancy", "how long the data is kept, which is the time simulated")
	flags.Var((*fraction)(&failures.AnnualRate), "annual-failure-rate", "the part of the disks that fails in a year, such as 0.02 or 2%")
	flags.Float64Var(&failures.Shape, "weibull-shape", 0, "the `SHAPE` of a Weibull lifetime, in place of an annual rate")
	flags.Var(&failures.Scale, "weibull-scale", "the scale of that lifetime")
	flags.Var(&failures.Age, "disk-age", "with a Weibull lifetime, how old the disks are at the start")
	flags.Float64Var(&site.OutageRate, "outage-rate", 1, "each host is down `N` times a year")
	flags.Var(&site.OutageTime, "outage-time", "how long an outage lasts")
	flags.Float64Var(&site.SectorErrors, "sector-errors", 1, "`N` sectors of each disk become unreadable in a year")
	flags.Var(&site.ScrubInterval, "scrub-interval", "the time between scrubs of a stripe, or 0 for none")
	flags.Float64Var(&site.ReadRate, "read-rate", 0, "each stripe is read, and so healed, `N` times a year")
	flags.Var(&site.RepairBandwidth, "repair-bandwidth", "how much repair reads and writes in a second")
	flags.Var(&site.SweepTime, "sweep-time", "how long a repair pass over the stripe records takes, with the pause after it")
	cmd.MarkFlagsRequiredTogether("weibull-shape", "weibull-scale")
	cmd.MarkFlagsMutuallyExclusive("annual-failure-rate", "weibull-shape")
	return site, func() error {
		if !flags.Changed("hosts") {
			site.Hosts = (site.Disks-1)/disksPerHost + 1
		}
		if flags.Changed("weibull-shape") {
			failures.Model = durability.Weibull
		} else if flags.Changed("disk-age") {
			return sim.Invalid("--disk-age needs --weibull-shape and --weibull-scale: at an annual rate, age makes no difference")
		}
		return nil
	}
}

func describeSite(s durability.Site) string {
	return fmt.Sprintf("%s of %s in %s, for %v", display.Count(int64(s.Disks), "disk", "disks"), volume(float64(s.DiskSize)), display.Count(int64(s.Hosts), "host", "hosts"), s.Tenancy)
}
