package handle

import (
	"context"
	"crypto/sha256"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
)

// attempt is one try at a put or a get. A client that loses its daemon makes the next try with another.
type attempt struct {
	command catalog.ID
	number  uint32
}

// WithAttempt returns a handle for one attempt at a command. command is a random name that the caller has chosen, and number counts
// the attempts from 0. Once WithAttempt returns, earlier attempts cannot change anything that this one does or finds done, even if
// their daemons were only frozen and wake up later.
func (h *Handle) WithAttempt(ctx context.Context, command []byte, number uint32) (*Handle, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %x", h.User().Caller().UID, command))
	id := catalog.ID(sum[:])
	next := h.WithWriteCheck(func() error {
		latest, err := h.catalog.Daemons().LatestAttempt(context.WithoutCancel(ctx), id)
		if err == nil && latest > number {
			err = fault.Errorf(fault.Unavailable, "the command has gone on with another daemon")
		}
		return err
	})
	next.attempt = attempt{id, number}
	if number == 0 { // so that a command that needs only one try leaves no row
		return next, nil
	}
	return next, h.catalog.Daemons().NoteAttempt(ctx, id, number)
}

// Attempt returns the command's id and the attempt's number, or zeros if the handle is not from WithAttempt. The id is derived from
// the user id and the command's name, so one user cannot interfere with another's command.
func (h *Handle) Attempt() (command catalog.ID, number uint32) {
	return h.attempt.command, h.attempt.number
}

// WithWriteCheck returns a handle that commits files to the catalog only while check returns nil. It is for work that another daemon
// may take over.
func (h *Handle) WithWriteCheck(check func() error) *Handle {
	next := *h
	next.catalog, next.mayWrite = h.catalog.WithWriteCheck(check), check
	return &next
}

// CheckMayWrite returns an error if another daemon has taken over the work. Call it after creating temporary files and before
// renaming them. The new daemon deletes those files, so a late rename fails.
func (h *Handle) CheckMayWrite() error { return h.mayWrite() }
