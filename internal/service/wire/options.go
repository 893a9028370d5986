package wire

import (
	"iter"

	"nlda/fta"
	ftapb "nlda/proto"
)

// This file has both directions of the conversion of every command's options. TestEveryOptionCrosses fails for a field that
// either direction leaves out. A Watch is never sent: the daemon passes in its own, which reports back to the client.

// FromTransfer writes the start of a put or a get. The names in its Selection.List follow in later messages.
func FromTransfer(t fta.Transfer) *ftapb.TransferStart {
	var m *ftapb.TransferStart
	switch put, get := t.Put, t.Get; {
	case put != nil:
		m = fromSelection(t.Sources, put.Selection)
		m.DryRun = put.DryRun
		m.Kind = &ftapb.TransferStart_Put_{Put: &ftapb.TransferStart_Put{
			Sha256:            put.SHA256,
			Force:             put.Force,
			Update:            put.Update,
			IgnoreExisting:    put.IgnoreExisting,
			OneFileSystem:     put.OneFileSystem,
			FollowLinks:       put.FollowLinks,
			RemoveSourceFiles: put.RemoveSourceFiles,
			Logs:              FromNames(put.Logs),
		}}
	case get != nil:
		m = fromSelection(t.Sources, get.Selection)
		m.DryRun = get.DryRun
		m.Kind = &ftapb.TransferStart_Get_{Get: &ftapb.TransferStart_Get{
			Overwrite:      get.Overwrite,
			Touch:          get.Touch,
			LayoutXattrs:   get.LayoutXattrs,
			NoXattrs:       get.NoXattrs,
			NoRepair:       get.NoRepair,
			Update:         get.Update,
			IgnoreExisting: get.IgnoreExisting,
			NoGroup:        get.NoGroup,
			NoPerms:        get.NoPerms,
		}}
	default: // a daemon refuses to make a job of this
		m = FromSumOptions(t.Sources, fta.SumOptions{})
	}
	m.Dest = []byte(t.Dest)
	return m
}

// ToTransfer reads the start of a transfer. For a sum, neither Put nor Get is set. list yields the names that follow the start,
// and is used only if the start announces them.
func ToTransfer(m *ftapb.TransferStart, list iter.Seq2[string, error], watch fta.Watch) fta.Transfer {
	t := fta.Transfer{Sources: ToNames(m.GetSources()), Dest: string(m.GetDest())}
	if put := m.GetPut(); put != nil {
		t.Put = &fta.PutOptions{
			Selection:         toSelection(m, list),
			Watch:             watch,
			DryRun:            m.GetDryRun(),
			SHA256:            put.Sha256,
			Force:             put.GetForce(),
			Update:            put.GetUpdate(),
			IgnoreExisting:    put.GetIgnoreExisting(),
			OneFileSystem:     put.GetOneFileSystem(),
			FollowLinks:       put.GetFollowLinks(),
			RemoveSourceFiles: put.GetRemoveSourceFiles(),
			Logs:              ToNames(put.GetLogs()),
		}
	}
	if get := m.GetGet(); get != nil {
		t.Get = &fta.GetOptions{
			Selection:      toSelection(m, list),
			Watch:          watch,
			DryRun:         m.GetDryRun(),
			Overwrite:      get.GetOverwrite(),
			Touch:          get.GetTouch(),
			LayoutXattrs:   get.GetLayoutXattrs(),
			NoXattrs:       get.GetNoXattrs(),
			NoRepair:       get.GetNoRepair(),
			Update:         get.GetUpdate(),
			IgnoreExisting: get.GetIgnoreExisting(),
			NoGroup:        get.NoGroup,
			NoPerms:        get.NoPerms,
		}
	}
	return t
}

func fromSelection(sources []string, v fta.Selection) *ftapb.TransferStart {
	return &ftapb.TransferStart{
		Sources: FromNames(sources), Listed: v.List != nil, AsName: v.AsName, Parents: v.Parents,
		Exclude: FromNames(v.Exclude), Include: FromNames(v.Include), NoRecursion: v.NoRecursion,
	}
}

func toSelection(m *ftapb.TransferStart, list iter.Seq2[string, error]) fta.Selection {
	v := fta.Selection{
		AsName: m.GetAsName(), Parents: m.GetParents(), Exclude: ToNames(m.GetExclude()), Include: ToNames(m.GetInclude()), NoRecursion: m.GetNoRecursion(),
	}
	if m.GetListed() {
		v.List = list
	}
	return v
}

// FromSumOptions writes the start of a sum.
func FromSumOptions(sources []string, v fta.SumOptions) *ftapb.TransferStart {
	m := fromSelection(sources, v.Selection)
	m.Kind = &ftapb.TransferStart_Sum{Sum: new(ftapb.Nothing)}
	return m
}

// ToSumOptions reads the options of a sum. list is as in ToTransfer.
func ToSumOptions(m *ftapb.TransferStart, list iter.Seq2[string, error], watch fta.Watch) fta.SumOptions {
	return fta.SumOptions{Selection: toSelection(m, list), Watch: watch}
}

// FromSubmitOptions writes the part of a transfer's start that makes it a job.
func FromSubmitOptions(v fta.SubmitOptions) *ftapb.TransferStart_Submit {
	return &ftapb.TransferStart_Submit{Key: v.Key, Nodes: v.Nodes, Held: v.Held}
}

// ToSubmitOptions reads the options of a job.
func ToSubmitOptions(m *ftapb.TransferStart_Submit) fta.SubmitOptions {
	return fta.SubmitOptions{Key: m.GetKey(), Nodes: m.GetNodes(), Held: m.GetHeld()}
}

// FromWaitOptions writes a request to wait for a job.
func FromWaitOptions(id string, v fta.WaitOptions) *ftapb.JobRequest {
	return &ftapb.JobRequest{Id: []byte(id), Hold: v.Hold}
}

// ToWaitOptions reads the options of a wait.
func ToWaitOptions(m *ftapb.JobRequest, watch fta.Watch) fta.WaitOptions {
	return fta.WaitOptions{Watch: watch, Hold: m.GetHold()}
}

// FromCatOptions writes the request for a cat.
func FromCatOptions(paths []string, v fta.CatOptions) *ftapb.CatRequest {
	return &ftapb.CatRequest{Paths: FromNames(paths), Offset: v.Offset, Length: v.Length, NoRepair: v.NoRepair, NoGlob: v.NoGlob}
}

// ToCatOptions reads the options of a cat.
func ToCatOptions(m *ftapb.CatRequest, watch fta.Watch) fta.CatOptions {
	return fta.CatOptions{Watch: watch, Offset: m.GetOffset(), Length: m.Length, NoRepair: m.GetNoRepair(), NoGlob: m.GetNoGlob()}
}

// FromVerifyOptions writes the request for a verify. If there is a list, the request must go in the start of a transfer.
func FromVerifyOptions(paths []string, v fta.VerifyOptions) *ftapb.VerifyRequest {
	m := &ftapb.VerifyRequest{
		Paths: FromNames(paths), Exclude: FromNames(v.Exclude), Against: []byte(v.Against), NoGlob: v.NoGlob,
		Include: FromNames(v.Include), NoRecursion: v.NoRecursion, OneFileSystem: v.OneFileSystem, FollowLinks: v.FollowLinks,
	}
	if v.MinMargin != nil {
		m.MinMargin = new(int64(*v.MinMargin))
	}
	return m
}

// ToVerifyOptions reads the options of a verify.
func ToVerifyOptions(m *ftapb.VerifyRequest, watch fta.Watch) fta.VerifyOptions {
	v := fta.VerifyOptions{
		Watch: watch, Exclude: ToNames(m.GetExclude()), Against: string(m.GetAgainst()), NoGlob: m.GetNoGlob(),
		Include: ToNames(m.GetInclude()), NoRecursion: m.GetNoRecursion(), OneFileSystem: m.GetOneFileSystem(), FollowLinks: m.GetFollowLinks(),
	}
	if m.MinMargin != nil {
		v.MinMargin = new(int(m.GetMinMargin()))
	}
	return v
}

// FromListOptions writes the request for a listing.
func FromListOptions(paths []string, v fta.ListOptions) *ftapb.ListRequest {
	return &ftapb.ListRequest{Paths: FromNames(paths), Recursive: v.Recursive, Self: v.Self, Margins: v.Margins, NoGlob: v.NoGlob}
}

// ToListOptions reads the options of a listing.
func ToListOptions(m *ftapb.ListRequest, watch fta.Watch) fta.ListOptions {
	return fta.ListOptions{Watch: watch, Recursive: m.GetRecursive(), Self: m.GetSelf(), Margins: m.GetMargins(), NoGlob: m.GetNoGlob()}
}

// FromMoveOptions writes the request for a move.
func FromMoveOptions(paths []string, dest string, v fta.MoveOptions) *ftapb.MoveRequest {
	return &ftapb.MoveRequest{Paths: FromNames(paths), Dest: []byte(dest), AsName: v.AsName, NoGlob: v.NoGlob}
}

// ToMoveOptions reads the options of a move.
func ToMoveOptions(m *ftapb.MoveRequest, watch fta.Watch) fta.MoveOptions {
	return fta.MoveOptions{Watch: watch, AsName: m.GetAsName(), NoGlob: m.GetNoGlob()}
}

// FromRemoveOptions writes the request for a removal.
func FromRemoveOptions(paths []string, v fta.RemoveOptions) *ftapb.RemoveRequest {
	return &ftapb.RemoveRequest{Paths: FromNames(paths), Recursive: v.Recursive, Force: v.Force, DryRun: v.DryRun, NoGlob: v.NoGlob}
}

// ToRemoveOptions reads the options of a removal.
func ToRemoveOptions(m *ftapb.RemoveRequest, watch fta.Watch) fta.RemoveOptions {
	return fta.RemoveOptions{Watch: watch, Recursive: m.GetRecursive(), Force: m.GetForce(), DryRun: m.GetDryRun(), NoGlob: m.GetNoGlob()}
}

// FromUndeleteOptions writes the request for an undelete.
func FromUndeleteOptions(paths []string, v fta.UndeleteOptions) *ftapb.UndeleteRequest {
	return &ftapb.UndeleteRequest{Paths: FromNames(paths), Id: []byte(v.ID), As: []byte(v.As), Overwrite: v.Overwrite, NoGlob: v.NoGlob}
}

// ToUndeleteOptions reads the options of an undelete.
func ToUndeleteOptions(m *ftapb.UndeleteRequest, watch fta.Watch) fta.UndeleteOptions {
	return fta.UndeleteOptions{Watch: watch, ID: string(m.GetId()), As: string(m.GetAs()), Overwrite: m.GetOverwrite(), NoGlob: m.GetNoGlob()}
}

// FromChmodOptions writes the request for a chmod.
func FromChmodOptions(mode string, paths []string, v fta.ChangeOptions) *ftapb.ChmodRequest {
	return &ftapb.ChmodRequest{Paths: FromNames(paths), Mode: []byte(mode), Recursive: v.Recursive, NoGlob: v.NoGlob}
}

// ToChmodOptions reads the options of a chmod.
func ToChmodOptions(m *ftapb.ChmodRequest, watch fta.Watch) fta.ChangeOptions {
	return fta.ChangeOptions{Watch: watch, Recursive: m.GetRecursive(), NoGlob: m.GetNoGlob()}
}

// FromChownOptions writes the request for a chown.
func FromChownOptions(to fta.Owner, paths []string, v fta.ChangeOptions) *ftapb.ChownRequest {
	return &ftapb.ChownRequest{Paths: FromNames(paths), Uid: to.UID, Gid: to.GID, Recursive: v.Recursive, NoGlob: v.NoGlob}
}

// ToChownOptions reads the options of a chown.
func ToChownOptions(m *ftapb.ChownRequest, watch fta.Watch) fta.ChangeOptions {
	return fta.ChangeOptions{Watch: watch, Recursive: m.GetRecursive(), NoGlob: m.GetNoGlob()}
}

// FromRepairOptions writes the request for a repair.
func FromRepairOptions(v fta.RepairOptions) *ftapb.RepairRequest {
	return &ftapb.RepairRequest{Threshold: int64(v.Threshold), All: v.All, BytesPerSecond: v.Rate, DryRun: v.DryRun}
}

// ToRepairOptions reads the options of a repair. It leaves OnStripe to the daemon.
func ToRepairOptions(m *ftapb.RepairRequest, watch fta.Watch) fta.RepairOptions {
	return fta.RepairOptions{Watch: watch, Threshold: int(m.GetThreshold()), All: m.GetAll(), Rate: m.GetBytesPerSecond(), DryRun: m.GetDryRun()}
}

// FromDrainOptions writes the request to drain disks.
func FromDrainOptions(disks []string, v fta.DrainOptions) *ftapb.DisksRequest {
	return &ftapb.DisksRequest{Disks: FromNames(disks), NoWait: v.NoWait, Repair: FromRepairOptions(v.RepairOptions)}
}

// ToDrainOptions reads the options of a drain. It leaves OnStripe to the daemon.
func ToDrainOptions(m *ftapb.DisksRequest, watch fta.Watch) fta.DrainOptions {
	return fta.DrainOptions{RepairOptions: ToRepairOptions(m.GetRepair(), watch), NoWait: m.GetNoWait()}
}

// FromScrubOptions writes the request for a scrub.
func FromScrubOptions(v fta.ScrubOptions) *ftapb.ScrubRequest {
	return &ftapb.ScrubRequest{Deep: v.Deep, Restart: v.Restart, BytesPerSecond: v.Rate}
}

// ToScrubOptions reads the options of a scrub.
func ToScrubOptions(m *ftapb.ScrubRequest, watch fta.Watch) fta.ScrubOptions {
	return fta.ScrubOptions{Watch: watch, Deep: m.GetDeep(), Rate: m.GetBytesPerSecond(), Restart: m.GetRestart()}
}

// FromCollectOptions writes the request for a gc.
func FromCollectOptions(v fta.CollectOptions) *ftapb.CollectRequest {
	return &ftapb.CollectRequest{EmptyTrash: v.EmptyTrash, Unclaimed: v.Unclaimed, DryRun: v.DryRun, TrustClock: v.TrustClock, Inventory: v.Inventory}
}

// ToCollectOptions reads the options of a gc.
func ToCollectOptions(m *ftapb.CollectRequest, watch fta.Watch) fta.CollectOptions {
	return fta.CollectOptions{
		Watch: watch, EmptyTrash: m.GetEmptyTrash(), Unclaimed: m.GetUnclaimed(), DryRun: m.GetDryRun(), TrustClock: m.GetTrustClock(),
		Inventory: m.GetInventory(),
	}
}
