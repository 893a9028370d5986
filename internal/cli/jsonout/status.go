package jsonout

import (
	"time"

	"nlda/fta"
	"nlda/internal/service/doctor"
)

// Status is the output of status.
type Status struct {
	Archive           string        `json:"archive"`
	DataShards        int           `json:"data_shards"`
	ParityShards      int           `json:"parity_shards"`
	ShardSize         int           `json:"shard_size"`
	Files             int64         `json:"files"`
	Directories       int64         `json:"directories"`
	LogicalBytes      int64         `json:"logical_bytes"`
	StoredBytes       int64         `json:"stored_bytes"`
	Stripes           int64         `json:"stripes"`
	UnfinishedStripes int64         `json:"unfinished_stripes"`
	UnreadableStripes int64         `json:"unreadable_stripes"`
	Defects           map[int]int64 `json:"defects"`
	Margin            int           `json:"margin"`
	DiskLosses        int           `json:"survives_disk_losses"`
	HostLosses        int           `json:"survives_host_losses"`
	DomainLosses      int           `json:"survives_domain_losses"`
	FailureDomain     string        `json:"failure_domain"`
	RepairThreshold   int           `json:"repair_threshold"`
	DueStripes        int64         `json:"due_stripes"`
	Scrubbed          time.Time     `json:"scrubbed,omitzero"`
	Damaged           bool          `json:"damaged,omitempty"`
	Outdated          string        `json:"outdated,omitempty"`
	Lagging           bool          `json:"lagging,omitempty"`
	Format            int           `json:"format"`
	Unindexed         bool          `json:"unindexed,omitempty"`
	Disks             []Disk        `json:"disks"`
	Margins           map[int]int64 `json:"margins"`
	SilentGroups      []SilentGroup `json:"silent_groups,omitempty"`
}

// NewStatus converts the archive's status.
func NewStatus(s fta.Status) Status {
	return Status{
		Archive: s.Archive, DataShards: s.Geometry.DataShards, ParityShards: s.Geometry.ParityShards, ShardSize: s.Geometry.ShardSize,
		Files: s.Files, Directories: s.Dirs, LogicalBytes: s.LogicalBytes, StoredBytes: s.StoredBytes,
		Stripes: s.Stripes, UnfinishedStripes: s.Unfinished, UnreadableStripes: s.Unreadable, Defects: s.Defects, Margins: s.Margins,
		Margin: s.Margin, DiskLosses: s.DiskLosses, HostLosses: s.HostLosses, DomainLosses: s.DomainLosses, FailureDomain: s.FailureDomain,
		RepairThreshold: s.Threshold, DueStripes: s.Due, Scrubbed: s.Scrubbed.UTC(), Disks: NewDisks(s.Disks),
		Damaged: s.Damaged, Outdated: s.Outdated, Lagging: s.Lagging, Format: s.Format, Unindexed: s.Unindexed, SilentGroups: NewSilentGroups(s.Silent),
	}
}

// Disk describes a disk.
type Disk struct {
	ID        string        `json:"id"`
	Host      string        `json:"host"`
	Domain    string        `json:"domain,omitempty"`
	Weight    float64       `json:"weight"`
	State     fta.DiskState `json:"state"`
	Reason    string        `json:"reason,omitempty"`
	Draining  bool          `json:"draining,omitempty"`
	OutageEnd time.Time     `json:"outage_end,omitzero"`
	Shards    int64         `json:"shards"`
	Bytes     int64         `json:"bytes"`
}

// NewDisks converts the states of disks.
func NewDisks(disks []fta.DiskStatus) []Disk {
	all := make([]Disk, len(disks))
	for i, d := range disks {
		d.OutageEnd = d.OutageEnd.UTC()
		all[i] = Disk(d)
	}
	return all
}

// SilentGroup is a placement group that does not answer. `admin repeer` prints an array of those that it has freed.
type SilentGroup struct {
	Group string `json:"group"`
	Disk  string `json:"disk"`
}

// NewSilentGroups converts silent groups.
func NewSilentGroups(groups []fta.SilentGroup) []SilentGroup {
	all := make([]SilentGroup, len(groups))
	for i, g := range groups {
		all[i] = SilentGroup(g)
	}
	return all
}

// StopCheck is the output of `admin disk ok-to-stop`.
type StopCheck struct {
	Disks      []string `json:"disks"`
	OK         bool     `json:"ok"`
	Floor      int      `json:"repair_margin"`
	Margin     int      `json:"margin"`
	Below      int64    `json:"stripes_below"`
	Unreadable int64    `json:"unreadable_stripes"`
	Rough      bool     `json:"rough,omitempty"`
	Unknown    int64    `json:"unknown_stripes,omitempty"`
	Writable   bool     `json:"writable"`
}

// Expansion is the summary of `admin expand`.
type Expansion struct {
	Disks       int64 `json:"disks"`
	Groups      int64 `json:"groups"`
	MovedShards int64 `json:"moved_shards"`
	MovedBytes  int64 `json:"moved_bytes"`
	LeastBytes  int64 `json:"least_bytes"`
}

// Key is an element of the output of `admin key list`.
type Key struct {
	ID      string `json:"id"`
	Current bool   `json:"current"`
	Missing bool   `json:"missing,omitempty"`
	Stripes int64  `json:"stripes"`
	Rows    int64  `json:"rows"`
}

// Finding is the result of one of doctor's checks.
type Finding struct {
	Check  string        `json:"check"`
	Status doctor.Status `json:"status"`
	Detail string        `json:"detail"`
	Fix    string        `json:"fix,omitempty"`
}
