package wire

import (
	"nlda/fta"
	"nlda/internal/ops/vfs"
	ftapb "nlda/proto"
)

const (
	// MaxRange is the most that one ReadRange may ask for. It is more than a stripe holds.
	MaxRange = 1 << 30
	// ShortRange is the longest read that does not queue behind longer ones.
	ShortRange = 1 << 20
)

// FromOpened writes an open file, or a page of a directory.
func FromOpened(v vfs.Opened) *ftapb.Opened {
	return &ftapb.Opened{
		Trail: convertAll(v.Trail, FromInfo), Ticket: v.Ticket, Entries: convertAll(v.Entries, FromInfo), Next: v.Next, Damaged: v.Damaged,
	}
}

// ToOpened reads it.
func ToOpened(m *ftapb.Opened) vfs.Opened {
	return vfs.Opened{
		Trail: convertAll(m.GetTrail(), ToInfo), Ticket: m.GetTicket(), Entries: convertAll(m.GetEntries(), ToInfo), Next: m.GetNext(),
		Damaged: m.GetDamaged(),
	}
}

// FromPiece writes a piece of a file.
func FromPiece(v vfs.Piece) *ftapb.Piece {
	return &ftapb.Piece{Start: v.Start, End: v.End, Data: convertAll(v.Data, func(x vfs.Extent) *ftapb.Piece_Extent {
		return &ftapb.Piece_Extent{Offset: x.Offset, Length: x.Length}
	})}
}

// ToPiece reads it.
func ToPiece(m *ftapb.Piece) vfs.Piece {
	return vfs.Piece{Start: m.GetStart(), End: m.GetEnd(), Data: convertAll(m.GetData(), func(x *ftapb.Piece_Extent) vfs.Extent {
		return vfs.Extent{Offset: x.GetOffset(), Length: x.GetLength()}
	})}
}

// FromSpace writes the room for files.
func FromSpace(v fta.FSSpace) *ftapb.Room {
	return &ftapb.Room{Bytes: v.Bytes, FreeBytes: v.FreeBytes, Files: v.Files, FreeFiles: v.FreeFiles}
}

// ToSpace reads it.
func ToSpace(m *ftapb.Room) fta.FSSpace {
	return fta.FSSpace{Bytes: m.GetBytes(), FreeBytes: m.GetFreeBytes(), Files: m.GetFiles(), FreeFiles: m.GetFreeFiles()}
}
