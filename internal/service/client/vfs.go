package client

import (
	"context"
	"errors"
	"io"

	"nlda/fta"
	"nlda/internal/ops/vfs"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

var errNoAnswer = errors.New("the daemon has ended the call without an answer")

// answer makes a call that answers with one item.
func answer[Message comparable, Value any](
	ctx context.Context, p *Pool, prepare func(*Client) call, get func(*ftapb.Item) Message, read func(Message) Value,
) (value Value, renewed vfs.Ticket, err error) {
	answered := false
	keep := visitEach(get, read, func(v Value) error { value, answered = v, true; return nil })
	err = p.do(ctx, p.lookups, func(c *Client) call {
		k := prepare(c)
		k.visit = func(item *ftapb.Item) error {
			keepTicket(item, &renewed)
			return keep(item)
		}
		return k
	})
	if err == nil && !answered {
		err = errNoAnswer
	}
	return value, renewed, err
}

func keepTicket(item *ftapb.Item, into *vfs.Ticket) {
	if t := item.GetTicket(); len(t) > 0 {
		*into = t
	}
}

func (p *Pool) opened(ctx context.Context, prepare func(*Client) call) (vfs.Opened, error) {
	opened, _, err := answer(ctx, p, prepare, (*ftapb.Item).GetOpened, wire.ToOpened)
	if err == nil && len(opened.Trail) == 0 {
		err = errNoAnswer
	}
	return opened, err
}

// Trail implements vfs.Source.
func (p *Pool) Trail(ctx context.Context, path string) (vfs.Trail, error) {
	r := &ftapb.PathRequest{Path: []byte(path)}
	opened, err := p.opened(ctx, func(c *Client) call { return call{open: opener(c, api.Trail, r)} })
	return opened.Trail, err
}

// OpenPath implements vfs.Source.
func (p *Pool) OpenPath(ctx context.Context, path string, page []byte, watch fta.Watch) (vfs.Opened, error) {
	r := &ftapb.PathRequest{Path: []byte(path), Page: page}
	return p.opened(ctx, func(c *Client) call { return call{watch: watch, open: opener(c, api.OpenPath, r)} })
}

// PieceAt implements vfs.Source.
func (p *Pool) PieceAt(ctx context.Context, t vfs.Ticket, offset int64) (vfs.Piece, vfs.Ticket, error) {
	r := &ftapb.RangeRequest{Ticket: t, Offset: offset}
	return answer(ctx, p, func(c *Client) call { return call{open: opener(c, api.PieceAt, r)} }, (*ftapb.Item).GetPiece, wire.ToPiece)
}

// Space implements vfs.Source.
func (p *Pool) Space(ctx context.Context, path string) (vfs.Space, error) {
	r := &ftapb.PathRequest{Path: []byte(path)}
	space, _, err := answer(ctx, p, func(c *Client) call { return call{open: opener(c, api.Space, r)} }, (*ftapb.Item).GetRoom, wire.ToSpace)
	return space, err
}

// ReadRange implements vfs.Source. After a failover it asks only for what it has not yet written.
func (p *Pool) ReadRange(ctx context.Context, w io.Writer, rest vfs.Range, watch fta.Watch) (renewed vfs.Ticket, err error) {
	for err == nil && rest.Length > 0 {
		end := rest.Offset + min(rest.Length, wire.MaxRange)
		visit := func(item *ftapb.Item) error {
			keepTicket(item, &renewed)
			keepTicket(item, &rest.Ticket)
			data := item.GetData()
			if int64(len(data)) > end-rest.Offset {
				return errors.New("the daemon has sent more than it was asked for")
			}
			n, err := w.Write(data)
			rest.Offset, rest.Length = rest.Offset+int64(n), rest.Length-int64(n)
			return err
		}
		limit := p.shortReads
		if rest.Length > wire.ShortRange {
			limit = p.longReads
		}
		err = p.do(ctx, limit, func(c *Client) call {
			return call{watch: watch, visit: visit, open: func(ctx context.Context) (reports, error) {
				if rest.Offset == end { // the last daemon was lost after it had sent all
					return nil, errComplete
				}
				return opener(c, api.ReadRange, &ftapb.RangeRequest{Ticket: rest.Ticket, Offset: rest.Offset, Length: end - rest.Offset})(ctx)
			}}
		})
		if err == nil && rest.Offset < end {
			err = errNoAnswer
		}
	}
	return renewed, err
}
