package fta

import (
	"context"
	"crypto/sha256"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
)

// attempt is a put or a get as one daemon makes it, of several that a client may turn to in turn.
type attempt struct {
	command catalog.ID
	number  uint32
}

// Attempt says that the next call is some try, counting from 0, at a command that the caller has given a random name. Once it returns, the
// earlier tries can change nothing that this one does or finds done, even if their daemons were only frozen.
func (a *Archive) Attempt(ctx context.Context, command []byte, number uint32) error {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %x", a.user.Caller().UID, command))
	try, plain := attempt{catalog.ID(sum[:]), number}, a.catalog
	a.attempt = try
	a.fenceBy(func() error {
		latest, err := plain.LatestAttempt(context.WithoutCancel(ctx), try.command)
		if err == nil && latest > try.number {
			err = fault.Errorf(fault.Unavailable, "the command has gone on with another daemon")
		}
		return err
	})
	if number == 0 { // so that a command that needs no second leaves no trace
		return nil
	}
	return plain.NoteAttempt(ctx, try.command, number)
}

// fenceBy has the archive ask check whether it may still write.
func (a *Archive) fenceBy(check func() error) {
	a.fence, a.catalog = check, a.catalog.WithWriteCheck(check)
}

// fenced says why a call may write no more, if so. Whoever takes its place removes its temporary files, so those made before asking
// either get their names before that, or never.
func (a *Archive) fenced() error {
	if a.fence == nil {
		return nil
	}
	return a.fence()
}
