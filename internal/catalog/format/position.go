package format

import (
	"cmp"
	"encoding/binary"
	"strconv"
	"strings"
)

// Position orders the states of an archive's catalog without a clock. Each acknowledged change raises the serial, and each rebuild
// raises the generation. A catalog that only release 1 has written is at zero.
type Position struct {
	_                  struct{} `cbor:",toarray"`
	Generation, Serial uint64
}

// Compare returns -1, 0 or 1 as p comes before, with or after o.
func (p Position) Compare(o Position) int {
	return cmp.Or(cmp.Compare(p.Generation, o.Generation), cmp.Compare(p.Serial, o.Serial))
}

// Append appends 16 bytes that sort as positions do.
func (p Position) Append(to []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(to, p.Generation), p.Serial)
}

// PositionSize is the length of what Append appends.
const PositionSize = 16

// PositionOf is the reverse of Append. Too few bytes give the zero position.
func PositionOf(data []byte) Position {
	if len(data) < PositionSize {
		return Position{}
	}
	return Position{Generation: binary.BigEndian.Uint64(data), Serial: binary.BigEndian.Uint64(data[8:])}
}

// Revision names one state of one catalog. The random number tells apart two copies that have each reached a position on their own.
type Revision struct {
	Position
	Random uint32
}

func (r Revision) String() string {
	return strconv.FormatUint(r.Generation, 10) + "." + strconv.FormatUint(r.Serial, 10) + "." + strconv.FormatUint(uint64(r.Random), 10)
}

// ParseRevision is the reverse of String.
func ParseRevision(text string) (r Revision, ok bool) {
	rest := text
	next := func() uint64 {
		var word string
		word, rest, _ = strings.Cut(rest, ".")
		n, _ := strconv.ParseUint(word, 10, 64) // a word that is no number fails the comparison below
		return n
	}
	r.Generation, r.Serial, r.Random = next(), next(), uint32(next())
	return r, r.String() == text
}
