package wire

import (
	"errors"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"nlda/fta"
	"nlda/internal/host/posix"
	ftapb "nlda/proto"
)

func fromTime(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}

func toTime(m *timestamppb.Timestamp) time.Time {
	if m == nil {
		return time.Time{}
	}
	return time.Unix(m.GetSeconds(), int64(m.GetNanos()))
}

func convertAll[From, To any](all []From, convert func(From) To) (converted []To) {
	for _, one := range all {
		converted = append(converted, convert(one))
	}
	return converted
}

// FromNames writes paths or patterns.
func FromNames(names []string) [][]byte {
	return convertAll(names, func(name string) []byte { return []byte(name) })
}

// ToNames reads them.
func ToNames(m [][]byte) []string {
	return convertAll(m, func(name []byte) string { return string(name) })
}

// FromDirIdentity writes a directory identity.
func FromDirIdentity(v posix.DirIdentity) *ftapb.Sighting {
	m := &ftapb.Sighting{Path: []byte(v.Path), Boot: v.Boot, Private: v.Private}
	m.Device, m.Inode = v.Inode.Device, v.Inode.Number
	return m
}

// ToDirIdentity reads it.
func ToDirIdentity(m *ftapb.Sighting) posix.DirIdentity {
	v := posix.DirIdentity{Path: string(m.GetPath()), Boot: m.GetBoot(), Private: m.GetPrivate()}
	v.Inode = posix.Inode{Device: m.GetDevice(), Number: m.GetInode()}
	return v
}

// FromProgress writes a meter's reading.
func FromProgress(v fta.Progress) *ftapb.Progress {
	return &ftapb.Progress{Files: v.Files, Bytes: v.Bytes, TotalBytes: v.TotalBytes}
}

// ToProgress reads it.
func ToProgress(m *ftapb.Progress) fta.Progress {
	return fta.Progress{Files: m.GetFiles(), Bytes: m.GetBytes(), TotalBytes: m.GetTotalBytes()}
}

// FromEvent writes an event.
func FromEvent(v fta.Event) *ftapb.Event {
	m := &ftapb.Event{Kind: string(v.Kind), Path: []byte(v.Path), Size: v.Size}
	if v.Err != nil {
		m.Error = []byte(v.Err.Error())
	}
	return m
}

// ToEvent reads it.
func ToEvent(m *ftapb.Event) fta.Event {
	v := fta.Event{Kind: fta.EventKind(m.GetKind()), Path: string(m.GetPath()), Size: m.GetSize()}
	if text := m.GetError(); len(text) > 0 {
		v.Err = errors.New(string(text))
	}
	return v
}

// FromSummary writes the summary of a call on files.
func FromSummary(v fta.Summary) *ftapb.Summary {
	return &ftapb.Summary{
		Files: v.Files, Directories: v.Dirs, Bytes: v.Bytes, Skipped: v.Skipped, Failed: v.Failed, Warnings: v.Warnings,
		DamagedShards: v.DamagedShards, UnreachableShards: v.UnreachableShards, HealedShards: v.HealedShards,
		Replaced: v.Replaced, Kept: v.Kept, Removed: v.Removed,
	}
}

// ToSummary reads it.
func ToSummary(m *ftapb.Summary) fta.Summary {
	return fta.Summary{
		Files: m.GetFiles(), Dirs: m.GetDirectories(), Bytes: m.GetBytes(), Skipped: m.GetSkipped(), Failed: m.GetFailed(),
		Warnings: m.GetWarnings(), DamagedShards: m.GetDamagedShards(), UnreachableShards: m.GetUnreachableShards(),
		HealedShards: m.GetHealedShards(), Replaced: m.GetReplaced(), Kept: m.GetKept(), Removed: m.GetRemoved(),
	}
}

// FromTerms writes a directory's quota and lifetime.
func FromTerms(v fta.Terms) *ftapb.Terms {
	return &ftapb.Terms{Bytes: v.Bytes, Files: v.Files, Ends: fromTime(v.Ends)}
}

// ToTerms reads it.
func ToTerms(m *ftapb.Terms) fta.Terms {
	return fta.Terms{Bytes: m.GetBytes(), Files: m.GetFiles(), Ends: toTime(m.GetEnds())}
}

// FromInfo writes a file's description.
func FromInfo(v fta.Info) *ftapb.Info {
	m := &ftapb.Info{
		Path: []byte(v.Path), Type: string(v.Type), Mode: v.Perm, Uid: v.UID, Gid: v.GID, Size: v.Size, DataSize: v.DataSize,
		Archived: fromTime(v.Archived), Target: []byte(v.Target), HardLinked: v.HardLinked, Sha256: v.SHA256,
		Terms: FromTerms(v.Terms), Inode: v.Inode, Generation: v.Generation,
	}
	m.Mtime = timestamppb.New(v.ModTime) // even if it is the year 1
	if v.Margin != nil {
		m.Margin = new(int64(*v.Margin))
	}
	for _, name := range slices.Sorted(maps.Keys(v.Xattrs)) {
		m.Xattrs = append(m.Xattrs, &ftapb.Info_Xattr{Name: []byte(name), Value: v.Xattrs[name]})
	}
	return m
}

// ToInfo reads it.
func ToInfo(m *ftapb.Info) fta.Info {
	v := fta.Info{
		Path: string(m.GetPath()), Type: fta.FileType(m.GetType()), Perm: m.GetMode(), UID: m.GetUid(), GID: m.GetGid(), Size: m.GetSize(),
		DataSize: m.GetDataSize(), ModTime: toTime(m.GetMtime()), Archived: toTime(m.GetArchived()), Target: string(m.GetTarget()),
		HardLinked: m.GetHardLinked(), SHA256: m.GetSha256(), Terms: ToTerms(m.GetTerms()),
		Inode: m.GetInode(), Generation: m.GetGeneration(),
	}
	if m.Margin != nil {
		v.Margin = new(int(m.GetMargin()))
	}
	for _, x := range m.GetXattrs() {
		if v.Xattrs == nil {
			v.Xattrs = map[string][]byte{}
		}
		v.Xattrs[string(x.GetName())] = x.GetValue()
	}
	return v
}

// FromTrashed writes the description of something in the trash.
func FromTrashed(v fta.Trashed) *ftapb.Info {
	m := FromInfo(v.Info)
	m.TrashId, m.Removed, m.KeptUntil = v.ID, fromTime(v.Removed), fromTime(v.Expires)
	return m
}

// ToTrashed reads it.
func ToTrashed(m *ftapb.Info) fta.Trashed {
	return fta.Trashed{Info: ToInfo(m), ID: m.GetTrashId(), Removed: toTime(m.GetRemoved()), Expires: toTime(m.GetKeptUntil())}
}

// FromUsage writes a tree's size.
func FromUsage(v fta.Usage) *ftapb.Usage {
	return &ftapb.Usage{Path: []byte(v.Path), Files: v.Files, Directories: v.Dirs, Size: v.Size, DataSize: v.DataSize}
}

// ToUsage reads it.
func ToUsage(m *ftapb.Usage) fta.Usage {
	return fta.Usage{
		Path: string(m.GetPath()), Files: m.GetFiles(), Dirs: m.GetDirectories(), Size: m.GetSize(), DataSize: m.GetDataSize(),
	}
}

// FromSum writes a file's sum.
func FromSum(v fta.Sum) *ftapb.Sum {
	m := &ftapb.Sum{Path: []byte(v.Path), Name: []byte(v.Name)}
	m.Sha256 = v.SHA256[:]
	return m
}

// ToSum reads it.
func ToSum(m *ftapb.Sum) fta.Sum {
	v := fta.Sum{Path: string(m.GetPath()), Name: string(m.GetName())}
	copy(v.SHA256[:], m.GetSha256())
	return v
}

// FromJob writes a job.
func FromJob(v fta.Job) *ftapb.Job {
	return &ftapb.Job{
		Id: v.ID, Key: v.Key, Command: v.Command, State: string(v.State), Uid: v.UID, Source: []byte(v.Source), Sources: v.Sources,
		Dest: []byte(v.Dest), Submitted: fromTime(v.Submitted), Started: fromTime(v.Started), Ended: fromTime(v.Ended), Nodes: v.Nodes,
		Movers: v.Movers, Working: v.Working, Units: v.Units, UnitsDone: v.UnitsDone, Progress: FromProgress(v.Progress),
		Summary: FromSummary(v.Summary), Failure: fromError(v.Err),
	}
}

// ToJob reads it.
func ToJob(m *ftapb.Job) fta.Job {
	return fta.Job{
		ID: m.GetId(), Key: m.GetKey(), Command: m.GetCommand(), State: fta.JobState(m.GetState()), UID: m.GetUid(), Source: string(m.GetSource()),
		Sources: m.GetSources(), Dest: string(m.GetDest()), Submitted: toTime(m.GetSubmitted()), Started: toTime(m.GetStarted()),
		Ended: toTime(m.GetEnded()), Nodes: m.GetNodes(), Movers: m.GetMovers(), Working: m.GetWorking(), Units: m.GetUnits(),
		UnitsDone: m.GetUnitsDone(), Progress: ToProgress(m.GetProgress()), Summary: ToSummary(m.GetSummary()),
		Err: toError(m.GetFailure()),
	}
}
