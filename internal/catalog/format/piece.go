package format

import (
	"errors"

	"nlda/internal/catalog/encoding"
	"nlda/stripe"
)

const (
	// MaxExtents is the most extents in a piece.
	MaxExtents = 8192
	// MaxInline is the most extents in a piece that an entry holds itself.
	MaxInline = 16
)

// Extent is a run of a file's bytes that is not a hole.
type Extent struct {
	_      struct{} `cbor:",toarray"`
	Offset int64
	Length int64
}

// Piece is the part of a file that lies in one stripe: the bytes from Start to End. Its extents lie back to back in
// the stripe's stream from At, and what they leave out is holes.
type Piece struct {
	_          struct{} `cbor:",toarray"`
	Stripe     stripe.ID
	At         int
	Start, End int64
	Extents    []Extent
}

// Length returns the number of bytes that the piece takes in its stripe.
func (p *Piece) Length() (n int) {
	for _, x := range p.Extents {
		n += int(x.Length)
	}
	return n
}

// Slice returns the part of the piece from one offset of its file to another.
func (p *Piece) Slice(start, end int64) *Piece {
	part := &Piece{Stripe: p.Stripe, At: p.At, Start: start, End: end}
	for _, x := range p.Extents {
		part.At += int(min(max(start-x.Offset, 0), x.Length))
		if from, to := max(start, x.Offset), min(end, x.Offset+x.Length); from < to {
			part.Extents = append(part.Extents, Extent{Offset: from, Length: to - from})
		}
	}
	return part
}

// Marshal encodes the piece, unsealed.
func (p *Piece) Marshal() []byte { return encoding.Encode(p) }

// UnmarshalPiece decodes a piece.
func UnmarshalPiece(data []byte) (*Piece, error) {
	p, _, err := encoding.Decode[Piece](data)
	return p, err
}

// Validate returns an error if the fields are out of range or contradict each other.
func (p *Piece) Validate() error {
	if p.At < 0 || p.Start < 0 || p.End <= p.Start || len(p.Extents) > MaxExtents {
		return errors.New("a piece is out of range")
	}
	at := p.Start
	for _, x := range p.Extents {
		if x.Offset < at || x.Length <= 0 || x.Length > p.End-x.Offset {
			return errors.New("a piece's extents overlap or lie outside it")
		}
		at = x.Offset + x.Length
	}
	return nil
}
