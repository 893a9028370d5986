package jobs

import (
	"cmp"
	"iter"

	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
)

// This file has the only copies of a transfer's options, into a job's order and out of it. A test fails for an option that
// does not make both trips.

// Order is what a job is to do, and as whom. It never changes. It is stored in the catalog, so a field keeps its CBOR key
// for good, and a new field takes the next key and is omitted when it is zero.
type Order struct {
	GID    uint32   `cbor:"1,keyasint,omitzero"`
	Groups []uint32 `cbor:"2,keyasint,omitempty"`
	Dir    string   `cbor:"3,keyasint,omitzero"`
	Umask  uint32   `cbor:"4,keyasint,omitzero"`
	// Sightings identifies the local directories as the submitter saw them. A daemon that sees others at those paths declines the job.
	Sightings []DirIdentity `cbor:"5,keyasint,omitempty"`

	Sources []string `cbor:"6,keyasint,omitempty"`
	// Listed says that there is also a list of sources, which is stored as Pages pages of jobstore.Names.
	Listed  bool     `cbor:"7,keyasint,omitzero"`
	Pages   int64    `cbor:"8,keyasint,omitzero"`
	AsName  bool     `cbor:"9,keyasint,omitzero"`
	Parents bool     `cbor:"10,keyasint,omitzero"`
	Exclude []string `cbor:"11,keyasint,omitempty"`
	Dest    string   `cbor:"12,keyasint"`

	SHA256       bool `cbor:"13,keyasint,omitzero"`
	Force        bool `cbor:"14,keyasint,omitzero"`
	Overwrite    bool `cbor:"15,keyasint,omitzero"`
	Touch        bool `cbor:"16,keyasint,omitzero"`
	LayoutXattrs bool `cbor:"17,keyasint,omitzero"`
	NoXattrs     bool `cbor:"18,keyasint,omitzero"`
	NoRepair     bool `cbor:"19,keyasint,omitzero"`

	// A daemon of release 1 fails a job that has any of these.
	Include           []string `cbor:"20,keyasint,omitempty"`
	NoRecursion       bool     `cbor:"21,keyasint,omitzero"`
	Update            bool     `cbor:"22,keyasint,omitzero"`
	IgnoreExisting    bool     `cbor:"23,keyasint,omitzero"`
	OneFileSystem     bool     `cbor:"24,keyasint,omitzero"`
	FollowLinks       bool     `cbor:"25,keyasint,omitzero"`
	RemoveSourceFiles bool     `cbor:"26,keyasint,omitzero"`
	Logs              []string `cbor:"27,keyasint,omitempty"`
	NoGroup           *bool    `cbor:"28,keyasint,omitzero"`
	NoPerms           *bool    `cbor:"29,keyasint,omitzero"`
}

// DirIdentity is a posix.DirIdentity as it is stored.
type DirIdentity struct {
	_              struct{} `cbor:",toarray"`
	Path, Boot     string
	Device, Number uint64
	Private        bool
}

// DirIdentityOf converts a directory identity to its stored form.
func DirIdentityOf(s posix.DirIdentity) DirIdentity {
	return DirIdentity{Path: s.Path, Boot: s.Boot, Device: s.Inode.Device, Number: s.Inode.Number, Private: s.Private}
}

// Posix converts it back.
func (s DirIdentity) Posix() posix.DirIdentity {
	return posix.DirIdentity{Path: s.Path, Boot: s.Boot, Inode: posix.Inode{Device: s.Device, Number: s.Number}, Private: s.Private}
}

// Validate accepts any value.
func (*Order) Validate() error { return nil }

// OrderRow returns the row of a job's order.
func OrderRow(c *catalog.Catalog, id catalog.JobID) jobstore.Row[Order, *Order] {
	return jobstore.OrderRow[Order](c.Jobs(), id)
}

func orderOfPut(opts put.Options, hashByDefault bool) *Order {
	o := orderOfSelection(opts.Selection)
	o.SHA256 = *cmp.Or(opts.SHA256, &hashByDefault)
	o.Force = opts.Force
	o.Update = opts.Update
	o.IgnoreExisting = opts.IgnoreExisting
	o.OneFileSystem = opts.OneFileSystem
	o.FollowLinks = opts.FollowLinks
	o.RemoveSourceFiles = opts.RemoveSourceFiles
	o.Logs = opts.Logs
	return o
}

func putOptionsOf(o *Order, sel selection.Selection, watch report.Watch) put.Options {
	return put.Options{
		Selection:         sel,
		Watch:             watch,
		SHA256:            &o.SHA256,
		Force:             o.Force,
		Update:            o.Update,
		IgnoreExisting:    o.IgnoreExisting,
		OneFileSystem:     o.OneFileSystem,
		FollowLinks:       o.FollowLinks,
		RemoveSourceFiles: o.RemoveSourceFiles,
		Logs:              o.Logs,
	}
}

func orderOfGet(opts get.Options) *Order {
	o := orderOfSelection(opts.Selection)
	o.Overwrite = opts.Overwrite
	o.Touch = opts.Touch
	o.LayoutXattrs = opts.LayoutXattrs
	o.NoXattrs = opts.NoXattrs
	o.NoRepair = opts.NoRepair
	o.Update = opts.Update
	o.IgnoreExisting = opts.IgnoreExisting
	o.NoGroup = opts.NoGroup
	o.NoPerms = opts.NoPerms
	return o
}

func getOptionsOf(o *Order, sel selection.Selection, watch report.Watch) get.Options {
	return get.Options{
		Selection:      sel,
		Watch:          watch,
		Overwrite:      o.Overwrite,
		Touch:          o.Touch,
		LayoutXattrs:   o.LayoutXattrs,
		NoXattrs:       o.NoXattrs,
		NoRepair:       o.NoRepair,
		Update:         o.Update,
		IgnoreExisting: o.IgnoreExisting,
		NoGroup:        o.NoGroup,
		NoPerms:        o.NoPerms,
	}
}

func orderOfSelection(sel selection.Selection) *Order {
	return &Order{Listed: sel.List != nil, AsName: sel.AsName, Parents: sel.Parents, Exclude: sel.Exclude, Include: sel.Include, NoRecursion: sel.NoRecursion}
}

// selectionOf takes the list of sources as an argument, since that is stored in rows of its own.
func selectionOf(o *Order, list iter.Seq2[string, error]) selection.Selection {
	sel := selection.Selection{AsName: o.AsName, Parents: o.Parents, Exclude: o.Exclude, Include: o.Include, NoRecursion: o.NoRecursion}
	if o.Listed {
		sel.List = list
	}
	return sel
}
