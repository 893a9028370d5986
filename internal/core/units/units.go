// Package units has what put, get and the jobs must agree on: the steps of a job, and the sizes of the units that daemons share.
package units

import (
	"context"

	"nlda/internal/catalog/jobstore"
	"nlda/stripe"
)

// Role says which step of a job a put or a get is, if any.
type Role uint8

// These are the roles. Only the last step decides a job's outcome, and it checks the units' work just as a repeated command would
// check that of an earlier run. So a unit can fail, be done twice or be left out, and that costs only time.
const (
	// NoJob is a put or a get that one process does by itself.
	NoJob Role = iota
	// Planning walks the sources, makes the directories, and cuts the files into units.
	Planning
	// InUnit stores or recalls some whole files, or a range of a large one.
	InUnit
	// Finishing runs the whole put or get, and finds most of its work done.
	Finishing
)

// Reports says whether a step in this role reports its outcome to the caller. The last step reports all of a job's files.
func (r Role) Reports() bool { return r == NoJob || r == Finishing }

// Queue takes the units that a plan makes.
type Queue interface {
	// HasUnits reports whether the job has any units yet.
	HasUnits() bool
	// Due reports whether a plan should publish its units now, given how many it holds.
	Due(held int) bool
	// Publish adds units to the job, so that daemons can claim them.
	Publish(context.Context, []*jobstore.Unit) error
}

const (
	// MaxFiles is the most files in a unit of whole files.
	MaxFiles = 4096
	// MaxText bounds the bytes of the names and entries in such a unit.
	MaxText = 1 << 20
	// MaxHeld is how many units a plan holds before it publishes them.
	MaxHeld = 32
	// EdgeSize is how much of each end of a large file a put leaves out of the units. The plan stores the start, which fixes the
	// file's version, and the last step stores the end, which enters the file in the catalog.
	EdgeSize = 4096
)

// FullSize returns the bytes of data at which a unit of whole files ends.
func FullSize(g stripe.Geometry) int64 {
	const stripes = 4
	return stripes * int64(g.Full().Capacity())
}

// SplitSize returns the size above which a file is cut into ranges.
func SplitSize(g stripe.Geometry) int64 {
	const stripes = 2
	return max(stripes*int64(g.Full().Capacity()), 4*EdgeSize)
}

// StripesInRange returns how many stripes go in each range of a file that has inFile stripes.
func StripesInRange(inFile int64) int64 {
	const rangesInFile, most = 128, 32
	return min(max(inFile/rangesInFile, 1), most)
}
