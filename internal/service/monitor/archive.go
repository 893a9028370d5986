package monitor

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"nlda/fta"
)

// mostNamedGroups bounds the series that name silent groups.
const mostNamedGroups = 100

// collector is a prometheus.Collector whose metrics come and go, and so are not described beforehand.
type collector func(sink)

func (collector) Describe(chan<- *prometheus.Desc)      {}
func (c collector) Collect(to chan<- prometheus.Metric) { c(to) }

type sink chan<- prometheus.Metric

// add sends one metric. labels has names and values in turn. By Prometheus's convention, a metric whose name ends in _total is a
// counter, and any other is a gauge.
func add[N int | int64 | uint64 | float64](to sink, name, help string, value N, labels ...string) {
	kind, fixed := prometheus.GaugeValue, prometheus.Labels{}
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	for i := 0; i < len(labels); i += 2 {
		fixed[labels[i]] = strings.ToValidUTF8(labels[i+1], "?")
	}
	to <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, fixed), kind, float64(value))
}

// collect sends the metrics of the whole archive. Only the daemon that is elected to report sends them, so that a sum over all
// daemons counts them once.
func (m *monitor) collect(to sink) {
	s := m.current()
	add(to, "fta_stores_reachable", "Whether this daemon can use the catalog and learn the state of the disks.", oneIf(s != nil))
	if s == nil || !time.Now().Before(s.ReportUntil) {
		return
	}
	add(to, "fta_archive_daemons", "Daemons that are alive.", s.Movers)
	add(to, "fta_archive_parity_shards", "Parity shards of a new stripe.", s.Geometry.ParityShards)
	add(to, "fta_archive_repair_threshold_shards", "Defects at which a new stripe is due for repair.", s.Threshold)
	for state, n := range s.Jobs {
		add(to, "fta_archive_jobs", "Open jobs, by state.", n, "state", string(state))
	}
	add(to, "fta_archive_waiting_units", "Units of jobs that wait for a daemon.", s.WaitingUnits)
	collectUpkeep(to, s.Upkeep)

	draining := 0
	for _, h := range byHost(s.Disks) {
		for state, n := range map[fta.DiskState]int{fta.DiskUp: h.Up, fta.DiskDown: h.Down, fta.DiskLost: h.Lost} {
			add(to, "fta_archive_disks", "Disks, by host and state.", n, "host", h.Name, "state", string(state))
		}
		add(to, "fta_archive_outage_disks", "Disks that are down in a planned outage, by host.", h.Planned, "host", h.Name)
		draining += h.Draining
	}
	add(to, "fta_archive_silent_groups", "Placement groups that do not answer, although Ceph has their OSDs as up.", len(s.Silent))
	for _, g := range s.Silent[:min(len(s.Silent), mostNamedGroups)] {
		add(to, "fta_archive_silent_group_info", "1 for each of the first 100 silent placement groups.", 1, "group", g.Group, "disk", g.Disk)
	}
	add(to, "fta_archive_draining_disks", "Disks that are marked for draining.", draining)
	if s.Space.Size > 0 {
		add(to, "fta_archive_capacity_bytes", "Room for shards, used or not.", s.Space.Size)
		add(to, "fta_archive_free_bytes", "Room that is left for shards.", s.Space.Free)
		add(to, "fta_archive_fullest_ratio", "Share in use of the fullest file system, or of the shard pool.", s.Space.Fullest)
	}

	var began time.Time
	if s.Sweep != nil {
		began = s.Sweep.Began
		collectSweep(to, s.Sweep, s.Geometry.ParityShards)
	}
	add(to, "fta_archive_sweep_timestamp_seconds", "When the last whole sweep began, or 0.", unixTime(began))
	add(to, "fta_archive_sweep_interval_seconds", "The setting sweep_every.", m.SweepEvery.Seconds())
}

func collectUpkeep(to sink, o fta.Outcomes) {
	add(to, "fta_archive_snapshot_timestamp_seconds", "When the catalog's snapshot was last known to be up to date, or 0.", unixTime(o.Snapshot))
	tasks := map[string]fta.TaskOutcome{"repair": {}, "scrub": {}, "gc": {}} // so that a task which has never run shows
	maps.Copy(tasks, o.Tasks)
	for name, task := range tasks {
		add(to, "fta_archive_task_success_timestamp_seconds", "When a task last succeeded, or 0.", unixTime(task.Succeeded), "task", name)
		add(to, "fta_archive_task_failed", "Whether the last run of a task failed.", oneIf(task.Failed), "task", name)
	}
}

func collectSweep(to sink, s *fta.Sweep, parity int) {
	add(to, "fta_archive_sweep_duration_seconds", "How long the last whole sweep took.", s.Ended.Sub(s.Began).Seconds())
	add(to, "fta_archive_sweep_outdated", "Whether disks have changed their state since the last whole sweep began.", oneIf(s.Outdated))
	add(to, "fta_archive_files", "Files.", s.Files)
	add(to, "fta_archive_directories", "Directories.", s.Dirs)
	add(to, "fta_archive_logical_bytes", "Size of the files, holes included.", s.LogicalBytes)
	add(to, "fta_archive_stored_bytes", "Size of the shards.", s.StoredBytes)
	for defects := range mostDefects(s, parity) + 1 {
		add(to, "fta_archive_stripes", "Stripes, by their number of defects.", s.Defects[defects], "defects", strconv.Itoa(defects))
	}
	add(to, "fta_archive_unfinished_stripes", "Stripes that a put is writing, or was when it died.", s.Unfinished)
	add(to, "fta_archive_unreadable_stripes", "Stripes with too few sound shards within reach.", s.Unreadable)
	add(to, "fta_archive_due_stripes", "Stripes that are due for repair.", s.Due)
	add(to, "fta_archive_margin_shards", "How many more shards the weakest stripe can lose.", s.Margin)
	for unit, n := range map[string]int{"disk": s.DiskLosses, "host": s.HostLosses, "domain": s.DomainLosses} {
		add(to, "fta_archive_survivable_losses", "How many more disks, hosts or failure domains can be lost, whichever they are.", n, "unit", unit)
	}
	add(to, "fta_archive_scrub_timestamp_seconds", "When the last whole scrub began, or 0.", unixTime(s.Scrubbed))
}

// mostDefects returns where the histogram of defects ends: at the number of parity shards, or higher if a stripe has more
// defects.
func mostDefects(s *fta.Sweep, parity int) int {
	for defects := range s.Defects {
		parity = max(parity, defects)
	}
	return parity
}

func oneIf(is bool) int {
	if is {
		return 1
	}
	return 0
}

func unixTime(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}
	return float64(t.UnixMilli()) / 1000
}

// host is the disks that fail together.
type host struct {
	Name                     string
	Disks                    []fta.DiskStatus
	Up, Down, Lost, Draining int
	// Planned counts the disks that are down in a planned outage.
	Planned int
}

func byHost(disks []fta.DiskStatus) []*host {
	hosts := map[string]*host{}
	for _, d := range disks {
		name := cmp.Or(d.Host, "unknown")
		if hosts[name] == nil {
			hosts[name] = &host{Name: name}
		}
		h := hosts[name]
		h.Disks = append(h.Disks, d)
		switch d.State {
		case fta.DiskUp:
			h.Up++
		case fta.DiskLost:
			h.Lost++
		default:
			h.Down++
			h.Planned += oneIf(!d.OutageEnd.IsZero())
		}
		if d.Draining {
			h.Draining++
		}
	}
	return slices.SortedFunc(maps.Values(hosts), func(a, b *host) int { return cmp.Compare(a.Name, b.Name) })
}
