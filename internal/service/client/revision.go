package client

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// errTooOld marks a request that was not sent, because the daemon would ignore a part of it and so do something else.
var errTooOld = errors.New("an older release")

// checkRevision returns errTooOld unless the daemon knows all the fields that a request uses.
func (c *Client) checkRevision(request any) error {
	if c.login.GetRevision() >= wire.SafetyRevision {
		return nil
	}
	switch request.(type) {
	case *ftapb.PathRequest, *ftapb.RangeRequest:
		return fault.Errorf(fault.Invalid, "daemon %s is of %w, which cannot serve a mount", c.server(), errTooOld)
	}
	flag := newFlagIn(request)
	if flag == "" {
		return nil
	}
	return fault.Errorf(fault.Invalid, "daemon %s is of %w, which would ignore %s: nothing was done", c.server(), errTooOld, flag)
}

// newFlagIn returns a flag that a request uses and release 1 does not know, if there is one.
func newFlagIn(request any) string {
	globbing, _ := request.(interface{ GetNoGlob() bool })
	start, _ := request.(*ftapb.TransferStart)
	verify, _ := request.(*ftapb.VerifyRequest)
	put, get := start.GetPut(), start.GetGet()
	used := map[string]bool{
		"--no-glob":             globbing != nil && globbing.GetNoGlob(),
		"--min-margin":          verify != nil && verify.MinMargin != nil,
		"--files-from":          start.GetVerify() != nil,
		"--include":             len(start.GetInclude())+len(verify.GetInclude()) > 0,
		"--no-recursion":        start.GetNoRecursion() || verify.GetNoRecursion(),
		"--one-file-system":     put.GetOneFileSystem() || verify.GetOneFileSystem(),
		"-L":                    put.GetFollowLinks() || verify.GetFollowLinks(),
		"--update":              put.GetUpdate() || get.GetUpdate(),
		"--ignore-existing":     put.GetIgnoreExisting() || get.GetIgnoreExisting(),
		"--remove-source-files": put.GetRemoveSourceFiles(),
		"--no-group":            get.GetNoGroup(),
		"--no-perms":            get.GetNoPerms(),
	}
	for _, flag := range slices.Sorted(maps.Keys(used)) {
		if used[flag] {
			return flag
		}
	}
	return ""
}

// warnIfOld warns of a shortcoming of release 1, if the daemon is of that release.
func (c *Client) warnIfOld(watch fta.Watch, shortcoming string) {
	if c.login.GetRevision() < wire.SafetyRevision && watch.OnEvent != nil {
		watch.OnEvent(fta.Event{Kind: fta.EventWarning, Err: fmt.Errorf("daemon %s is of an older release, which %s", c.server(), shortcoming)})
	}
}
