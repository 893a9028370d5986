package client

import (
	"errors"
	"fmt"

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
	var flag string
	if r, ok := request.(interface{ GetNoGlob() bool }); ok && r.GetNoGlob() {
		flag = "--no-glob"
	} else if r, ok := request.(*ftapb.VerifyRequest); ok && r.MinMargin != nil {
		flag = "--min-margin"
	} else {
		return nil
	}
	return fault.Errorf(fault.Invalid, "daemon %s is of %w, which would ignore %s: nothing was done", c.server(), errTooOld, flag)
}

// warnIfOld warns of a shortcoming of release 1, if the daemon is of that release.
func (c *Client) warnIfOld(watch fta.Watch, shortcoming string) {
	if c.login.GetRevision() < wire.SafetyRevision && watch.OnEvent != nil {
		watch.OnEvent(fta.Event{Kind: fta.EventWarning, Err: fmt.Errorf("daemon %s is of an older release, which %s", c.server(), shortcoming)})
	}
}
