package posix

import (
	"cmp"

	"golang.org/x/sys/unix"

	"nlda/internal/base/parallel"
)

// The methods in this file work on many names of one directory at once. They overlap the waits for a network file system,
// and through an agent they need only one request.
const (
	// MaxMany is the most names that one call takes.
	MaxMany = 128
	workers = 8
)

// Found is the outcome of an Lstat.
type Found struct {
	Stat
	Err error
}

// LstatAll is Lstat for each name.
func (d Dir) LstatAll(names []string) []Found {
	found := make([]Found, len(names))
	if d.as == nil {
		parallel.For(len(names), workers, func(i int) { found[i].Stat, found[i].Err = d.Lstat(names[i]) })
		return found
	}
	replies, _, err := d.as.askMany(agentRequest{Op: opLstat}, names, nil, d.fd)
	for i, reply := range replies {
		found[i] = Found{d.as.newStat(cmp.Or(reply.Stat, new(unix.Stat_t))), cmp.Or(err, reply.Err.orNil())}
	}
	return found
}

// Opened is a file that is open for reading, and its extended attributes.
type Opened struct {
	File
	Xattrs map[string][]byte
	Err    error
}

// OpenWithXattrs opens a file and reads its extended attributes. After an error the file is not open.
func (d Dir) OpenWithXattrs(name string) (o Opened) {
	o.File, o.Err = d.Open(name)
	if o.Err == nil {
		o.Xattrs, o.Err = o.Node().Xattrs()
		if o.Err != nil {
			o.Release()
		}
	}
	return o
}

// OpenAll is OpenWithXattrs for each name.
func (d Dir) OpenAll(names []string) []Opened {
	opened := make([]Opened, len(names))
	if d.as == nil {
		parallel.For(len(names), workers, func(i int) { opened[i] = d.OpenWithXattrs(names[i]) })
		return opened
	}
	replies, fds, err := d.as.askMany(agentRequest{Op: opOpenWithXattrs}, names, nil, d.fd)
	for i, reply := range replies {
		opened[i].Err = cmp.Or(err, reply.Err.orNil())
		if opened[i].Err == nil {
			opened[i].File, opened[i].Xattrs, fds = File{fds[0], d.as}, reply.Xattrs, fds[1:]
		}
	}
	return opened
}

// RenameAll calls Rename for each pair of names, and returns the error of each.
func (d Dir) RenameAll(from, to []string, replace bool) []error {
	errs := make([]error, len(from))
	if d.as == nil {
		for i := range from {
			errs[i] = d.Rename(from[i], to[i], replace)
		}
		return errs
	}
	replies, _, err := d.as.askMany(agentRequest{Op: opRename, Yes: replace}, from, to, d.fd)
	for i, reply := range replies {
		errs[i] = cmp.Or(err, reply.Err.orNil())
	}
	return errs
}

// askMany has the child do one operation for each name. If others is not nil, others[i] is the second name that goes with
// names[i]. askMany returns a reply for each name, even when it also returns an error.
func (a *Agent) askMany(request agentRequest, names, others []string, dir int) (replies []agentReply, opened []int, err error) {
	if len(names) == 0 {
		return nil, nil, nil
	}
	request.Names, request.Others = names, others
	var reply agentReply
	if err = a.start(); err == nil {
		reply, opened, err = a.exchange(request, dir)
	}
	if err != nil {
		return make([]agentReply, len(names)), nil, err
	}
	return reply.Many, opened, nil
}

// carryOutMany is the child's side of askMany.
func (c *child) carryOutMany(request agentRequest, fds []int, reply *agentReply) (opened []int) {
	reply.Many = make([]agentReply, len(request.Names))
	each := make([][]int, len(request.Names))
	parallel.For(len(each), workers, func(i int) {
		one := request
		one.Name = one.Names[i]
		if one.Others != nil {
			one.Other = one.Others[i]
		}
		var err error
		each[i], err = c.carryOut(one, fds, &reply.Many[i])
		reply.Many[i].Err = newAgentError(err)
	})
	for _, some := range each {
		opened = append(opened, some...)
	}
	return opened
}
