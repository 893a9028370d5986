package simcmd

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/sim"
	"nlda/internal/sim/durability"
	"nlda/internal/sim/plot"
)

// Durability is the result of `fta sim durability`.
type Durability struct {
	site           durability.Site
	Disks          int           `json:"disks"`
	Hosts          int           `json:"hosts"`
	DataShards     int           `json:"data_shards"`
	ParityShards   int           `json:"parity_shards"`
	Threshold      int           `json:"repair_threshold"`
	TenancySeconds float64       `json:"tenancy_seconds"`
	LogicalBytes   float64       `json:"logical_bytes"`
	Stripes        float64       `json:"stripes"`
	SampledStripes int           `json:"sampled_stripes"`
	Trials         int           `json:"trials"`
	Seed           uint64        `json:"seed"`
	DiskFailures   jsonEstimate  `json:"disk_failures"`
	Policies       []jsonOutcome `json:"policies"`
}

type jsonOutcome struct {
	forecast           []float64
	Policy             durability.Policy `json:"policy"`
	RepairAt           int               `json:"repair_at,omitzero"`
	Loss               jsonEstimate      `json:"loss_probability"`
	StripeLoss         jsonEstimate      `json:"stripe_loss_probability"`
	BytesLost          jsonEstimate      `json:"bytes_lost"`
	ComputedStripeLoss float64           `json:"computed_stripe_loss_probability"`
	SampledLosses      int               `json:"sampled_losses"`
	Repairs            jsonEstimate      `json:"repairs"`
	BytesRead          jsonEstimate      `json:"bytes_read"`
	BytesWritten       jsonEstimate      `json:"bytes_written"`
	BytesHealed        jsonEstimate      `json:"bytes_healed"`
}

type jsonEstimate struct {
	Value  float64           `json:"value"`
	Low    float64           `json:"low"`
	High   float64           `json:"high"`
	Method durability.Method `json:"method"`
}

func simDurabilityCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "durability",
		Short: "Give the chance of losing data, and the repair traffic, with eager, lazy and no repair",
		Long: `Durability fills a cluster with stripes, and keeps them for the tenancy while disks fail, hosts go down and
sectors rot. It places and judges them as the archive does. A loss that is too rare to meet in the trials is computed.`,
		Example: `  fta sim durability --tenancy 5y --annual-failure-rate 4%
  fta sim durability --tenancy 5y --host-loss-rate 1% --bad-batch 720 --declare-delay 7d
  fta sim durability --disks 1000 --data-shards 20 --parity-shards 4 --weibull-shape 1.1 --weibull-scale 230693h`,
	}
	var sampling durability.Sampling
	site, finishSite := siteFlags(cmd)
	flags := cmd.Flags()
	widthFlags(cmd, &site.DataShards, &site.ParityShards)
	flags.IntVar(&site.Threshold, "threshold", 0, "lazy repair is at `N` defects (default: three quarters of the parity)")
	flags.Var(&site.Data, "data", "how much is stored (default: all that fits)")
	flags.IntVar(&site.Failures.Count, "disk-losses", 0, "in place of a failure rate, lose `N` of the first disks, one by one")
	flags.IntVar(&site.BatchDisks, "bad-batch", 0, "`N` more disks die close together, at some time in the tenancy")
	site.BatchTime = 30 * sim.Day
	flags.Var(&site.BatchTime, "bad-batch-time", "the time within which they die")
	flags.Var((*fraction)(&site.HostLossRate), "host-loss-rate", "the part of the hosts that is lost for good in a year, with all their disks")
	flags.Var(&site.DeclareDelay, "declare-delay", "how long a dead disk only counts as down, before an operator declares it lost")
	flags.IntVar(&sampling.Trials, "trials", 32, "simulate the tenancy `N` times")
	flags.IntVar(&sampling.Stripes, "sample-stripes", 500, "follow at most `N` stripes in a trial, to stand for all")
	seedFlag(cmd, &sampling.Seed)
	cmd.MarkFlagsMutuallyExclusive("disk-losses", "annual-failure-rate", "weibull-shape")
	return simulator(a, cmd, func(ctx context.Context) (simReport, error) {
		if err := finishSite(); err != nil {
			return nil, err
		}
		if err := notZero(cmd, "threshold", "data"); err != nil {
			return nil, err
		}
		if flags.Changed("bad-batch-time") && site.BatchDisks == 0 {
			return nil, sim.Invalid("--bad-batch-time needs --bad-batch")
		}
		if flags.Changed("disk-losses") {
			site.Failures.Model = durability.Counted
		}
		assessment, err := durability.Assess(ctx, *site, sampling)
		if err != nil {
			return nil, err
		}
		return newJSONDurability(*site, sampling, assessment), nil
	})
}

func newJSONDurability(s durability.Site, sampling durability.Sampling, a durability.Assessment) Durability {
	by := func(method durability.Method, e durability.Estimate) jsonEstimate {
		return jsonEstimate{e.Value, e.Low, e.High, method}
	}
	r := Durability{
		site: s, Disks: s.Disks, Hosts: s.Hosts, DataShards: s.DataShards, ParityShards: s.ParityShards, Threshold: a.Threshold,
		TenancySeconds: s.Tenancy.Seconds(), LogicalBytes: s.Bytes(), Stripes: s.Stripes(), SampledStripes: a.SampledStripes,
		Trials: sampling.Trials, Seed: sampling.Seed, DiskFailures: by(durability.Sampled, a.DiskFailures),
	}
	for _, o := range a.Outcomes {
		r.Policies = append(r.Policies, jsonOutcome{
			forecast: o.Forecast, Policy: o.Policy, RepairAt: o.RepairAt,
			Loss: by(o.LossMethod, o.Loss), StripeLoss: by(o.StripeLossMethod, o.StripeLoss), BytesLost: by(o.StripeLossMethod, o.BytesLost),
			ComputedStripeLoss: o.Forecast[len(o.Forecast)-1], SampledLosses: o.SampledLosses,
			Repairs: by(o.TrafficMethod, o.Repairs), BytesRead: by(o.TrafficMethod, o.BytesRead), BytesWritten: by(o.TrafficMethod, o.BytesWritten),
			BytesHealed: by(durability.Sampled, o.BytesHealed),
		})
	}
	return r
}

func (e jsonEstimate) text(spell func(float64) string) string {
	value, low, high := spell(e.Value), spell(e.Low), spell(e.High)
	switch {
	case low == high:
		return value
	case e.Method == durability.Bound && e.Low < 0.01:
		return "at most " + high
	case e.Method == durability.Bound:
		return fmt.Sprintf("from %s to %s", low, high)
	}
	return fmt.Sprintf("%s (%s to %s)", value, low, high)
}

func (r Durability) title() string {
	return fmt.Sprintf("%s on %s", codeName(r.DataShards, r.ParityShards), describeSite(r.site))
}

func (r Durability) print(a *app.App) {
	perDay := r.DiskFailures.Value / r.TenancySeconds * sim.Day.Seconds()
	fmt.Fprintf(a.Out, "%s.\n", r.title())
	a.PrintField("data", fmt.Sprintf("%s in %s", volume(r.LogicalBytes), display.Count(int64(r.Stripes), "stripe", "stripes")))
	a.PrintField("failures", fmt.Sprintf("%s disks, which is %s and %s a day", r.DiskFailures.text(figure), figure(perDay), volume(perDay*float64(r.site.DiskSize))))
	if s := r.site; s.BatchDisks > 0 {
		a.PrintField("batch", fmt.Sprintf("%d of those fail within %v", s.BatchDisks, s.BatchTime))
	}
	if s := r.site; s.HostLossRate > 0 {
		a.PrintField("hosts", figure(s.HostLossRate*float64(s.Hosts))+" lost in a year, whose disks are among those too")
	}
	a.PrintField("sample", fmt.Sprintf("%s of %s. Ranges are 95%% confidence intervals", display.Count(int64(r.Trials), "trial", "trials"), display.Count(int64(r.SampledStripes), "stripe", "stripes")))
	for _, o := range r.Policies {
		heading := "no repair"
		if o.Policy != durability.None {
			heading = fmt.Sprintf("%s repair, at %s", o.Policy, display.Count(int64(o.RepairAt), "defect", "defects"))
		}
		if o.Policy == durability.Lazy && o.RepairAt < r.Threshold {
			heading += fmt.Sprintf(" rather than %d, since the loss of one host would then be too much", r.Threshold)
		}
		rows := []string{
			"chance of any loss\t" + o.Loss.text(figure),
			fmt.Sprintf("chance for one stripe\t%s, %s; the trials lost %d", o.StripeLoss.text(figure), o.StripeLoss.Method, o.SampledLosses),
			"expected loss\t" + o.BytesLost.text(volume),
		}
		if o.Policy != durability.None {
			rows = append(rows, fmt.Sprintf("repairs\t%s, %s", o.Repairs.text(figure), o.Repairs.Method),
				"read\t"+o.BytesRead.text(volume), "written\t"+o.BytesWritten.text(volume),
				"mean traffic\t"+speed((o.BytesRead.Value+o.BytesWritten.Value)/r.TenancySeconds))
		}
		if o.BytesHealed.Value > 0 {
			rows = append(rows, "healed by reads\t"+o.BytesHealed.text(volume))
		}
		fmt.Fprintf(a.Out, "\n%s\n", heading)
		printColumns(a, []string{"  " + strings.Join(rows, "\n  ")})
	}
}

func (r Durability) plot() plot.Chart {
	c := plot.Chart{Title: r.title(), X: plot.Axis{Label: "days"}, Y: plot.Axis{Label: "chance that a given stripe is lost, computed", Log: true}}
	for _, o := range r.Policies {
		line := plot.Line{Name: "no repair"}
		if o.Policy != durability.None {
			line.Name = fmt.Sprintf("%s, at %d", o.Policy, o.RepairAt)
		}
		for i, chance := range o.forecast {
			line.Add(r.TenancySeconds/sim.Day.Seconds()*float64(i+1)/float64(len(o.forecast)), chance)
		}
		c.Lines = append(c.Lines, line)
	}
	return c
}
