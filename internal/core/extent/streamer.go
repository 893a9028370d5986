package extent

import (
	"context"
	"io"
)

// Streamer writes a file's data, given in order, to a stream, with zeros for the holes.
type Streamer struct {
	w   io.Writer
	pos int64
}

// zeroFill is what the holes are written from.
var zeroFill [256 << 10]byte

// NewStreamer returns a streamer that writes a file to w from an offset on.
func NewStreamer(w io.Writer, offset int64) *Streamer { return &Streamer{w, offset} }

// Offset returns the offset in the file up to which it has written.
func (s *Streamer) Offset() int64 { return s.pos }

// Write writes zeros up to offset, and then the spans. With no spans it only fills a hole.
func (s *Streamer) Write(ctx context.Context, offset int64, spans [][]byte) error {
	for s.pos < offset {
		if err := ctx.Err(); err != nil { // a hole can be petabytes long
			return err
		}
		if err := s.put(zeroFill[:min(offset-s.pos, int64(len(zeroFill)))]); err != nil {
			return err
		}
	}
	for _, span := range spans {
		if err := s.put(span); err != nil {
			return err
		}
	}
	return nil
}

func (s *Streamer) put(data []byte) error {
	n, err := s.w.Write(data)
	s.pos += int64(n)
	return err
}
