// Package metrics counts and times the work of one daemon. It owns the names of those metrics, and the wrappers that measure the
// stores and the codec. Package monitor has the metrics of the whole archive, and serves both kinds.
package metrics

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"nlda/gpu"
	"nlda/internal/base/busy"
)

// The names of the metrics that the status page reads too.
const (
	MovedBytes = "fta_moved_bytes_total"
	StageBusy  = "fta_stage_busy_seconds_total"
)

// Direction is the way that files move.
type Direction string

// The directions.
const (
	Put Direction = "put"
	Get Direction = "get"
)

// Stage is one kind of work that a transfer can wait for.
type Stage string

// The stages.
const (
	FileMetadata Stage = "file_metadata"
	FileRead     Stage = "file_read"
	FileWrite    Stage = "file_write"
	Encode       Stage = "encode"
	Decode       Stage = "decode"
	ShardRead    Stage = "shard_read"
	ShardWrite   Stage = "shard_write"
	Catalog      Stage = "catalog"
)

// Stages lists the stages in order, from the users' files to the stores.
func Stages() []Stage {
	return []Stage{FileMetadata, FileRead, FileWrite, Encode, Decode, ShardRead, ShardWrite, Catalog}
}

// OnRead is the trigger label of a repair made during a read. The other triggers are the reasons of package lazyrepair.
const OnRead = "read"

var (
	busyDesc   = prometheus.NewDesc(StageBusy, "Time in which a stage had at least one operation under way.", []string{"stage"}, nil)
	summedDesc = prometheus.NewDesc("fta_stage_seconds_total", "Time in a stage, summed over operations that run side by side.", []string{"stage"}, nil)
	gpusDesc   = prometheus.NewDesc("fta_gpus", "GPUs that the codec has tried, by state.", []string{"state"}, nil)
)

// Recorder holds the metrics. It outlives the stores and codecs that it measures, so its counters never fall while a daemon runs.
// It is a prometheus.Collector. A nil Recorder records nothing.
type Recorder struct {
	stages map[Stage]*busy.Clock
	codec  atomic.Pointer[gpu.Codec] // the newest

	bytes, files, jobs, repairs, repairedShards *prometheus.CounterVec
	shardBytes, shardErrors                     *prometheus.CounterVec
	shardSeconds                                *prometheus.HistogramVec
	gpuStripes, gpuFallbacks                    *prometheus.CounterVec
	all                                         []prometheus.Collector
}

// label is a label's name and the values that it is known to take.
type label struct {
	name   string
	values []string
}

// New returns a recorder with every series at zero.
func New() *Recorder {
	r := &Recorder{stages: map[Stage]*busy.Clock{}}
	for _, stage := range Stages() {
		r.stages[stage] = new(busy.Clock)
	}
	direction := label{"direction", []string{string(Put), string(Get)}}
	trigger := label{"trigger", []string{OnRead, "threshold", "risk", "defects", "drain", "drift"}}
	operation := label{"operation", []string{opRead, opWrite, opChecksum, opDelete}}

	r.bytes = r.counter(MovedBytes, "Bytes of files that were stored, or read from the archive.", direction)
	r.files = r.counter("fta_moved_files_total", "Files that puts and gets have dealt with.", direction, label{"result", []string{"done", "skipped", "failed"}})
	r.jobs = r.counter("fta_jobs_ended_total", "Jobs that this daemon has brought to an end.", label{"state", []string{"done", "failed", "cancelled"}})
	r.repairs = r.counter("fta_repairs_total", "Repairs of stripes.", trigger, label{"result", []string{"done", "failed"}})
	r.repairedShards = r.counter("fta_repaired_shards_total", "Shards that repairs have rebuilt or moved.", trigger)
	r.shardBytes = r.counter("fta_shard_bytes_total", "Bytes of shards that were read or written.", label{operation.name, []string{opRead, opWrite}})
	r.shardErrors = r.counter("fta_shard_errors_total", "Operations on shards that failed.", operation, label{"cause", allCauses()})
	r.gpuStripes = r.counter("fta_gpu_stripes_total", "Stripes that a GPU has encoded or decoded.")
	r.gpuFallbacks = r.counter("fta_gpu_fallbacks_total", "Stripes that the CPU had to finish for a GPU.")
	r.shardSeconds = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "fta_shard_duration_seconds", Help: "Time of an operation on a shard, with its wait for a turn.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30},
	}, []string{operation.name})
	for _, op := range operation.values {
		r.shardSeconds.WithLabelValues(op)
	}
	r.all = append(r.all, r.shardSeconds)
	return r
}

// counter returns a counter with all of its series already at zero, because Prometheus sees no increase in a series that first
// appears with a value above zero.
func (r *Recorder) counter(name, help string, labels ...label) *prometheus.CounterVec {
	var names []string
	series := [][]string{nil}
	for _, l := range labels {
		var longer [][]string
		for _, values := range series {
			for _, value := range l.values {
				longer = append(longer, append(values[:len(values):len(values)], value))
			}
		}
		names, series = append(names, l.name), longer
	}
	counter := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, names)
	for _, values := range series {
		counter.WithLabelValues(values...)
	}
	r.all = append(r.all, counter)
	return counter
}

// Clock returns the clock of a stage.
func (r *Recorder) Clock(stage Stage) *busy.Clock {
	if r == nil {
		return nil
	}
	return r.stages[stage]
}

// Moved counts bytes of files.
func (r *Recorder) Moved(d Direction, bytes int64) {
	if r != nil {
		r.bytes.WithLabelValues(string(d)).Add(float64(bytes))
	}
}

// File counts a file that is done, skipped or failed.
func (r *Recorder) File(d Direction, result string) {
	if r != nil {
		r.files.WithLabelValues(string(d), result).Inc()
	}
}

// JobEnded counts a job by its final state.
func (r *Recorder) JobEnded(state string) {
	if r != nil {
		r.jobs.WithLabelValues(state).Inc()
	}
}

// Repaired counts the repair of one stripe, which has failed unless err is nil.
func (r *Recorder) Repaired(trigger string, shards int, err error) {
	switch {
	case r == nil:
	case err != nil:
		r.repairs.WithLabelValues(trigger, "failed").Inc()
	default:
		r.repairs.WithLabelValues(trigger, "done").Inc()
		r.repairedShards.WithLabelValues(trigger).Add(float64(shards))
	}
}

// Describe implements prometheus.Collector.
func (r *Recorder) Describe(to chan<- *prometheus.Desc) { prometheus.DescribeByCollect(r, to) }

// Collect implements prometheus.Collector.
func (r *Recorder) Collect(to chan<- prometheus.Metric) {
	for _, c := range r.all {
		c.Collect(to)
	}
	for stage, clock := range r.stages {
		now := clock.Read()
		to <- prometheus.MustNewConstMetric(busyDesc, prometheus.CounterValue, now.Busy, string(stage))
		to <- prometheus.MustNewConstMetric(summedDesc, prometheus.CounterValue, now.Summed, string(stage))
	}
	for state, n := range r.gpuStates() {
		to <- prometheus.MustNewConstMetric(gpusDesc, prometheus.GaugeValue, n, state)
	}
}
