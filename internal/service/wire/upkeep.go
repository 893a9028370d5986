package wire

import (
	"cmp"
	"math"
	"time"

	"nlda/fta"
	"nlda/lazyrepair"
	ftapb "nlda/proto"
	"nlda/stripe"
)

// FromStatus writes an archive's status.
func FromStatus(v fta.Status) *ftapb.ArchiveStatus {
	m := &ftapb.ArchiveStatus{
		Archive: v.Archive, Files: v.Files, Directories: v.Dirs, LogicalBytes: v.LogicalBytes, StoredBytes: v.StoredBytes,
		Stripes: v.Stripes, UnfinishedStripes: v.Unfinished, UnreadableStripes: v.Unreadable, DueStripes: v.Due,
		RepairThreshold: int64(v.Threshold), Scrubbed: fromTime(v.Scrubbed), Margin: int64(v.Margin),
		SurvivesDiskLosses: int64(v.DiskLosses), SurvivesHostLosses: int64(v.HostLosses), SurvivesDomainLosses: int64(v.DomainLosses),
		FailureDomain: v.FailureDomain, Damaged: v.Damaged, Outdated: v.Outdated, Lagging: v.Lagging, Format: int64(v.Format), Unindexed: v.Unindexed,
	}
	m.DataShards, m.ParityShards, m.ShardSize = int64(v.Geometry.DataShards), int64(v.Geometry.ParityShards), int64(v.Geometry.ShardSize)
	m.Defects, m.Margins = convertKeys[int64](v.Defects), convertKeys[int64](v.Margins)
	for _, g := range v.Silent {
		m.SilentGroups = append(m.SilentGroups, &ftapb.ArchiveStatus_SilentGroup{Group: g.Group, Disk: g.Disk})
	}
	for _, d := range v.Disks {
		m.Disks = append(m.Disks, fromDisk(d))
	}
	return m
}

// ToStatus reads it.
func ToStatus(m *ftapb.ArchiveStatus) fta.Status {
	v := fta.Status{
		Archive: m.GetArchive(), Files: m.GetFiles(), Dirs: m.GetDirectories(), LogicalBytes: m.GetLogicalBytes(),
		StoredBytes: m.GetStoredBytes(), Stripes: m.GetStripes(), Unfinished: m.GetUnfinishedStripes(),
		Unreadable: m.GetUnreadableStripes(), Due: m.GetDueStripes(), Threshold: int(m.GetRepairThreshold()),
		Scrubbed: toTime(m.GetScrubbed()), Margin: int(m.GetMargin()), DiskLosses: int(m.GetSurvivesDiskLosses()),
		HostLosses: int(m.GetSurvivesHostLosses()), DomainLosses: int(m.GetSurvivesDomainLosses()), FailureDomain: m.GetFailureDomain(),
		Damaged: m.GetDamaged(), Outdated: m.GetOutdated(), Lagging: m.GetLagging(), Format: int(m.GetFormat()), Unindexed: m.GetUnindexed(),
	}
	v.Geometry = stripe.Geometry{DataShards: int(m.GetDataShards()), ParityShards: int(m.GetParityShards()), ShardSize: int(m.GetShardSize())}
	v.Defects, v.Margins = convertKeys[int](m.GetDefects()), convertKeys[int](m.GetMargins())
	for _, g := range m.GetSilentGroups() {
		v.Silent = append(v.Silent, fta.SilentGroup{Group: g.GetGroup(), Disk: g.GetDisk()})
	}
	for _, d := range m.GetDisks() {
		v.Disks = append(v.Disks, toDisk(d))
	}
	return v
}

func convertKeys[To, From int | int64](histogram map[From]int64) map[To]int64 {
	converted := map[To]int64{}
	for value, stripes := range histogram {
		converted[To(value)] = stripes
	}
	return converted
}

func fromDisk(v fta.DiskStatus) *ftapb.ArchiveStatus_Disk {
	return &ftapb.ArchiveStatus_Disk{
		Id: []byte(v.ID), Host: []byte(v.Host), Domain: []byte(v.Domain), Weight: v.Weight, State: string(v.State),
		Reason: []byte(v.Reason), Draining: v.Draining, Shards: v.Shards, Bytes: v.Bytes, OutageEnd: fromTime(v.OutageEnd),
	}
}

func toDisk(m *ftapb.ArchiveStatus_Disk) fta.DiskStatus {
	return fta.DiskStatus{
		ID: string(m.GetId()), Host: string(m.GetHost()), Domain: string(m.GetDomain()), Weight: m.GetWeight(),
		State: fta.DiskState(m.GetState()), Reason: string(m.GetReason()), Draining: m.GetDraining(), Shards: m.GetShards(),
		Bytes: m.GetBytes(), OutageEnd: toTime(m.GetOutageEnd()),
	}
}

// FromOutage writes a request about an outage.
func FromOutage(disks fta.DiskChoice, opts fta.OutageOptions) *ftapb.OutageRequest {
	return &ftapb.OutageRequest{Disks: FromNames(disks.IDs), Hosts: FromNames(disks.Hosts), Nanoseconds: int64(opts.For), Force: opts.Force}
}

// ToOutage reads it.
func ToOutage(m *ftapb.OutageRequest) (fta.DiskChoice, fta.OutageOptions) {
	return fta.DiskChoice{IDs: ToNames(m.GetDisks()), Hosts: ToNames(m.GetHosts())}, fta.OutageOptions{For: time.Duration(m.GetNanoseconds()), Force: m.GetForce()}
}

// FromStopCheck writes what stopping some disks would do.
func FromStopCheck(v fta.StopCheck) *ftapb.StopCheck {
	return &ftapb.StopCheck{
		Disks: FromNames(v.Disks), Ok: v.OK, Floor: int64(v.Floor), Margin: int64(v.Margin), StripesBelow: v.Below,
		UnreadableStripes: v.Unreadable, Rough: v.Rough, UnknownStripes: v.Unknown, Writable: v.Writable,
	}
}

// ToStopCheck reads it.
func ToStopCheck(m *ftapb.StopCheck) fta.StopCheck {
	return fta.StopCheck{
		Disks: ToNames(m.GetDisks()), OK: m.GetOk(), Floor: int(m.GetFloor()), Margin: int(m.GetMargin()), Below: m.GetStripesBelow(),
		Unreadable: m.GetUnreadableStripes(), Rough: m.GetRough(), Unknown: m.GetUnknownStripes(), Writable: m.GetWritable(),
	}
}

// FromRepaired writes the repair of a stripe.
func FromRepaired(v fta.Repaired) *ftapb.Repaired {
	m := &ftapb.Repaired{
		Reason: string(v.Reason), Defects: int64(v.Defects), Margin: int64(v.Margin), RebuiltShards: int64(v.Rebuilt),
		MovedShards: int64(v.Moved),
	}
	m.Stripe = v.Stripe[:]
	return m
}

// ToRepaired reads it.
func ToRepaired(m *ftapb.Repaired) fta.Repaired {
	v := fta.Repaired{
		Reason: lazyrepair.Reason(m.GetReason()), Defects: int(m.GetDefects()), Margin: int(m.GetMargin()),
		Rebuilt: int(m.GetRebuiltShards()), Moved: int(m.GetMovedShards()),
	}
	copy(v.Stripe[:], m.GetStripe())
	return v
}

// FromRepairSummary writes the summary of a repair.
func FromRepairSummary(v fta.RepairSummary) *ftapb.RepairSummary {
	return &ftapb.RepairSummary{
		Stripes: v.Stripes, Repaired: v.Repaired, Lost: v.Lost, Failed: v.Failed, RebuiltShards: v.RebuiltShards,
		MovedShards: v.MovedShards, BytesRead: v.BytesRead, BytesWritten: v.BytesWritten,
	}
}

// ToRepairSummary reads it.
func ToRepairSummary(m *ftapb.RepairSummary) fta.RepairSummary {
	return fta.RepairSummary{
		Stripes: m.GetStripes(), Repaired: m.GetRepaired(), Lost: m.GetLost(), Failed: m.GetFailed(), RebuiltShards: m.GetRebuiltShards(),
		MovedShards: m.GetMovedShards(), BytesRead: m.GetBytesRead(), BytesWritten: m.GetBytesWritten(),
	}
}

// FromScrubSummary writes the summary of a scrub.
func FromScrubSummary(v fta.ScrubSummary) *ftapb.ScrubSummary {
	return &ftapb.ScrubSummary{
		Stripes: v.Stripes, Bytes: v.Bytes, DamagedShards: v.DamagedShards, UnreachableShards: v.UnreachableShards, Lost: v.Lost,
		Failed: v.Failed, Resumed: fromTime(v.Resumed),
	}
}

// ToScrubSummary reads it.
func ToScrubSummary(m *ftapb.ScrubSummary) fta.ScrubSummary {
	return fta.ScrubSummary{
		Stripes: m.GetStripes(), Bytes: m.GetBytes(), DamagedShards: m.GetDamagedShards(), UnreachableShards: m.GetUnreachableShards(),
		Lost: m.GetLost(), Failed: m.GetFailed(), Resumed: toTime(m.GetResumed()),
	}
}

// FromCollectSummary writes the summary of a gc.
func FromCollectSummary(v fta.CollectSummary) *ftapb.CollectSummary {
	return &ftapb.CollectSummary{
		Ended: v.Ended, Destroyed: v.Destroyed, RepackedStripes: v.Repacked, FreedStripes: v.FreedStripes, FreedShards: v.FreedShards,
		FreedBytes: v.FreedBytes, UnclaimedBytes: v.UnclaimedBytes,
	}
}

// ToCollectSummary reads it.
func ToCollectSummary(m *ftapb.CollectSummary) fta.CollectSummary {
	return fta.CollectSummary{
		Ended: m.GetEnded(), Destroyed: m.GetDestroyed(), Repacked: m.GetRepackedStripes(), FreedStripes: m.GetFreedStripes(),
		FreedShards: m.GetFreedShards(), FreedBytes: m.GetFreedBytes(), UnclaimedBytes: m.GetUnclaimedBytes(),
	}
}

// FromMendSummary writes the summary of mending the catalog.
func FromMendSummary(v fta.MendSummary) *ftapb.MendSummary {
	return &ftapb.MendSummary{Rows: v.Rows, Files: v.Files}
}

// ToMendSummary reads it.
func ToMendSummary(m *ftapb.MendSummary) fta.MendSummary {
	return fta.MendSummary{Rows: m.GetRows(), Files: m.GetFiles()}
}

// FromCheckSummary writes the summary of a check.
func FromCheckSummary(v fta.CheckSummary) *ftapb.CheckSummary {
	return &ftapb.CheckSummary{
		Files: v.Files, Directories: v.Dirs, Stripes: v.Stripes, Problems: v.Problems, DamagedShards: v.DamagedShards,
		UnlistedDisks: v.UnlistedDisks, GarbageBytes: v.GarbageBytes, UnclaimedBytes: v.UnclaimedBytes, Resumed: fromTime(v.Resumed),
	}
}

// ToCheckSummary reads it.
func ToCheckSummary(m *ftapb.CheckSummary) fta.CheckSummary {
	return fta.CheckSummary{
		Files: m.GetFiles(), Dirs: m.GetDirectories(), Stripes: m.GetStripes(), Problems: m.GetProblems(),
		DamagedShards: m.GetDamagedShards(), UnlistedDisks: m.GetUnlistedDisks(), GarbageBytes: m.GetGarbageBytes(),
		UnclaimedBytes: m.GetUnclaimedBytes(), Resumed: toTime(m.GetResumed()),
	}
}

// FromKey writes a key's id, and how much is sealed with it.
func FromKey(v fta.Key) *ftapb.Key {
	return &ftapb.Key{Id: v.ID, Current: v.Current, Missing: v.Missing, Stripes: v.Stripes, Rows: v.Rows}
}

// ToKey reads it.
func ToKey(m *ftapb.Key) fta.Key {
	return fta.Key{ID: m.GetId(), Current: m.GetCurrent(), Missing: m.GetMissing(), Stripes: m.GetStripes(), Rows: m.GetRows()}
}

// TermsRequest writes a request that sets some of a directory's limits and leaves the others. To learn which fields change sets,
// it calls change on values that no directory can have.
func TermsRequest(path string, change func(*fta.Terms)) *ftapb.SetTermsRequest {
	before := fta.Terms{Bytes: math.MinInt64, Files: math.MinInt64, Ends: time.Unix(-1, 0)}
	r, after := &ftapb.SetTermsRequest{Path: []byte(path)}, before
	change(&after)
	if after.Bytes != before.Bytes {
		r.Bytes = &after.Bytes
	}
	if after.Files != before.Files {
		r.Files = &after.Files
	}
	if !after.Ends.Equal(before.Ends) {
		r.EndsUnixSeconds = new(max(0, after.Ends.Unix()))
	}
	return r
}

// ApplyTerms sets the limits that a request has, and leaves the others.
func ApplyTerms(r *ftapb.SetTermsRequest, t *fta.Terms) {
	t.Bytes, t.Files = *cmp.Or(r.Bytes, &t.Bytes), *cmp.Or(r.Files, &t.Files)
	if ends := r.GetEndsUnixSeconds(); ends != 0 {
		t.Ends = time.Unix(ends, 0)
	} else if r.EndsUnixSeconds != nil {
		t.Ends = time.Time{}
	}
}
