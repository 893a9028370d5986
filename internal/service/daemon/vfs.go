package daemon

import (
	"cmp"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/ops/archivefs"
	"nlda/internal/ops/vfs"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// runVFS is run for the calls of a file system. None is of classTransfer: a transfer can hold its slot for hours, which no read can wait for.
func (s *server) runVFS(stream reports, class callClass, body func(*call, vfs.Source) error) error {
	return s.run(stream, class, func(c *call) error {
		whole, err := c.FS(c.ctx, fta.FSOptions{})
		if err != nil {
			return err
		}
		defer whole.Close()
		return body(c, archivefs.SourceOf(whole))
	})
}

func (c *call) addOpened(opened vfs.Opened, err error) error {
	if err != nil {
		return err
	}
	return c.add(&ftapb.Item{Item: &ftapb.Item_Opened{Opened: wire.FromOpened(opened)}})
}

// addTicket sends a renewed ticket, even if the call has failed. It returns the call's error, or else that of sending.
func (c *call) addTicket(renewed vfs.Ticket, err error) error {
	if len(renewed) == 0 {
		return err
	}
	sendErr := c.add(&ftapb.Item{Item: &ftapb.Item_Ticket{Ticket: renewed}})
	return cmp.Or(err, sendErr)
}

func (s *server) Trail(r *ftapb.PathRequest, stream ftapb.Archive_TrailServer) error {
	return s.runVFS(stream, classLight, func(c *call, source vfs.Source) error {
		trail, err := source.Trail(c.ctx, string(r.GetPath()))
		return c.addOpened(vfs.Opened{Trail: trail}, err)
	})
}

func (s *server) OpenPath(r *ftapb.PathRequest, stream ftapb.Archive_OpenPathServer) error {
	return s.runVFS(stream, classLight, func(c *call, source vfs.Source) error {
		return c.addOpened(source.OpenPath(c.ctx, string(r.GetPath()), r.GetPage(), c.watch))
	})
}

func (s *server) ReadRange(r *ftapb.RangeRequest, stream ftapb.Archive_ReadRangeServer) error {
	if r.GetLength() > wire.MaxRange {
		return fault.Errorf(fault.Invalid, "one call can read %d bytes at most", wire.MaxRange)
	}
	class := classLight
	if r.GetLength() > wire.ShortRange {
		class = classFetch
	}
	return s.runVFS(stream, class, func(c *call, source vfs.Source) error {
		return c.addTicket(source.ReadRange(c.ctx, c, vfs.Range{Ticket: r.GetTicket(), Offset: r.GetOffset(), Length: r.GetLength()}, c.watch))
	})
}

func (s *server) PieceAt(r *ftapb.RangeRequest, stream ftapb.Archive_PieceAtServer) error {
	return s.runVFS(stream, classLight, func(c *call, source vfs.Source) error {
		piece, renewed, err := source.PieceAt(c.ctx, r.GetTicket(), r.GetOffset())
		if err == nil {
			err = c.add(&ftapb.Item{Item: &ftapb.Item_Piece{Piece: wire.FromPiece(piece)}})
		}
		return c.addTicket(renewed, err)
	})
}

func (s *server) Space(r *ftapb.PathRequest, stream ftapb.Archive_SpaceServer) error {
	return s.runVFS(stream, classLight, func(c *call, source vfs.Source) error {
		space, err := source.Space(c.ctx, string(r.GetPath()))
		if err != nil {
			return err
		}
		return c.add(&ftapb.Item{Item: &ftapb.Item_Room{Room: wire.FromSpace(space)}})
	})
}
