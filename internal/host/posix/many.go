package posix

import (
	"slices"

	"golang.org/x/sys/unix"

	"nlda/internal/base/parallel"
)

// The methods in this file and in small.go work on many names of one directory. Through an agent, one request serves many names.
const (
	// MaxOpened is the most files that one call may open.
	MaxOpened = 128
	// A stat of many names has one call in flight for each namesPerCall of them, up to mostCalls. The other methods make one call
	// at a time, and their callers run several.
	namesPerCall, mostCalls = 4, 64
)

// Found is the outcome of an Lstat.
type Found struct {
	Stat
	Err error
}

// LstatAll is Lstat for each name.
func (d Dir) LstatAll(names []string) []Found { return d.lstatAll(opLstat, names) }

// LstatCached is like LstatAll, but saves a call for each name by believing this host's cache.
func (d Dir) LstatCached(names []string) []Found { return d.lstatAll(opLstatCached, names) }

func (d Dir) lstatAll(op agentOp, names []string) []Found {
	found := make([]Found, 0, len(names))
	for some := range slices.Chunk(names, namesPerCall*mostCalls) { // a long request would seem to the gate to have stalled
		for _, reply := range d.each(agentRequest{Op: op, Names: some}, min(1+len(some)/namesPerCall, mostCalls)) {
			found = append(found, Found{d.as.newStat(reply.Stat), reply.failure()})
		}
	}
	return found
}

// Opened is a file that is open for reading. After an error the file is not open.
type Opened struct {
	File
	// Stat describes the file when it was opened, as far as this host knew.
	Stat   Stat
	Xattrs map[string][]byte
	Err    error
}

// OpenAll opens at most MaxOpened files, and reads their extended attributes.
func (d Dir) OpenAll(names []string) []Opened {
	opened := make([]Opened, len(names))
	for i, reply := range d.each(agentRequest{Op: opOpenToStore, Names: names}, 1) {
		opened[i] = Opened{File{reply.fd, d.as}, d.as.newStat(reply.Stat), reply.Xattrs, reply.failure()}
	}
	return opened
}

// openToRead opens a file, and puts what it learns of that in a reply.
func (d Dir) openToRead(name string, how Reading, reply *agentReply) (File, error) {
	f, err := d.Open(name)
	if err != nil {
		return f, err
	}
	reply.Stat, err = statCached(f.fd, "", unix.AT_EMPTY_PATH)
	if err == nil && how == ToStore {
		reply.Xattrs, err = f.Node().Xattrs()
	}
	if err != nil {
		f.Release()
	}
	return f, err
}

// RenameAll calls Rename for each pair of names, and returns the error of each.
func (d Dir) RenameAll(from, to []string, replace bool) []error {
	errs := make([]error, len(from))
	for i, reply := range d.each(agentRequest{Op: opRename, Names: from, Others: to, Yes: replace}, 1) {
		errs[i] = reply.failure()
	}
	return errs
}

// MoveAll moves files here from another directory, to names that must be free, and returns the error of each.
func (d Dir) MoveAll(from Dir, names, to []string) []error {
	errs := make([]error, len(names))
	for i, reply := range d.eachWith(from, agentRequest{Op: opMove, Names: names, Others: to}, 1) {
		errs[i] = reply.failure()
	}
	return errs
}

// each does a request's operation for each of its names, with at most width calls in flight, and returns a reply for each.
func (d Dir) each(request agentRequest, width int) []agentReply { return d.eachWith(d, request, width) }

func (d Dir) eachWith(second Dir, request agentRequest, width int) []agentReply {
	if len(request.Names) == 0 {
		return nil
	}
	if d.as == nil {
		width, leave := ownGate.enter(width)
		defer leave()
		request.Width = width
		return d.carryOutEach(request, second)
	}
	request.Width, request.Follow = width, d.follows
	var reply agentReply
	var opened []int
	err := d.as.start()
	if err == nil {
		reply, opened, err = d.as.exchange(request, slices.Compact([]int{d.fd, second.fd})...)
	}
	if err != nil {
		reply.Many = make([]agentReply, len(request.Names))
	}
	for i := range reply.Many {
		one := &reply.Many[i]
		if one.err = err; one.Opened {
			one.fd, opened = opened[0], opened[1:]
		}
	}
	return reply.Many
}

func (d Dir) carryOutEach(request agentRequest, second Dir) []agentReply {
	replies := make([]agentReply, len(request.Names))
	parallel.For(len(replies), request.Width, func(i int) {
		one := request
		one.Name = one.Names[i]
		if one.Others != nil {
			one.Other = one.Others[i]
		}
		if one.Files != nil {
			one.File = &one.Files[i]
		}
		replies[i].err = carryOut(&one, d, second, &replies[i])
	})
	return replies
}
