package format

import (
	"encoding/binary"
	"errors"
	"strings"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
)

// A stripe's stream ends with what is needed to get its files back without the catalog:
//
//	| file data | recovery records | zeros | position | length of the data | length of the records | time |

// FooterSize is the length of the position and the three numbers at the end of the stream.
const FooterSize = PositionSize + 24

// Upper bounds on encoded sizes, which let a writer keep room for a record before it knows all its fields.
const (
	recordBound = 544
	// ExtentBound is what each extent adds.
	ExtentBound = 19
)

// Recovery repeats an entry or a checkpoint inside the stripe that was written for it.
type Recovery struct {
	// Dir is the path of the entry's directory. It is left out when the record before has the same.
	Dir   string `cbor:"1,keyasint,omitzero"`
	Entry *Entry `cbor:"2,keyasint"`
	// Piece is the piece in this stripe of a file whose pieces are in a list.
	Piece *Piece `cbor:"3,keyasint,omitzero"`
	// Refused cancels the record with this name and version in the stripe Entry.Origin, because the catalog did not accept that
	// file.
	Refused bool `cbor:"4,keyasint,omitzero"`
}

// Validate returns an error if the fields are out of range or contradict each other.
func (r *Recovery) Validate() error {
	if r.Entry == nil {
		return errors.New("a recovery record has no entry")
	}
	if r.Dir != "" && r.Dir != "/" && r.Dir != SystemPath {
		below, absolute := strings.CutPrefix(r.Dir, "/")
		for name := range strings.SplitSeq(below, "/") {
			if !absolute || CheckName(name) != nil {
				return errors.New("a recovery record has a malformed path")
			}
		}
	}
	if r.Piece != nil {
		if err := r.Piece.Validate(); err != nil {
			return err
		}
	}
	return r.Entry.Validate()
}

// RecoveryBound returns an upper bound on the size of a record for e with one extent, not counting its directory's path.
func RecoveryBound(e *Entry) int {
	return recordBound + len(e.Name) + len(e.Target) + e.XattrSize()
}

// Trailer builds the end of a stripe's stream.
type Trailer struct {
	Records []byte
	dir     string
}

// Add appends a record.
func (t *Trailer) Add(r Recovery) {
	if r.Dir == t.dir {
		r.Dir = ""
	} else {
		t.dir = r.Dir
	}
	t.Records = append(t.Records, encoding.Encode(&r)...)
}

// Footer returns the last bytes of a stream, in which data is the length of the file data. It leaves the position zero.
func (t *Trailer) Footer(data int, now time.Time) []byte {
	footer := binary.LittleEndian.AppendUint64(make([]byte, PositionSize), uint64(data))
	footer = binary.LittleEndian.AppendUint64(footer, uint64(len(t.Records)))
	return binary.LittleEndian.AppendUint64(footer, uint64(now.UnixNano()))
}

// ParseFooter says where the recovery records lie in a stream of some length, and when they were written.
func ParseFooter(footer []byte, stream int) (at, size int, written time.Time, err error) {
	if len(footer) != FooterSize || stream < FooterSize {
		return 0, 0, written, errMalformedTrailer
	}
	footer = footer[PositionSize:]
	body, data, length := uint64(stream-len(footer)), binary.LittleEndian.Uint64(footer), binary.LittleEndian.Uint64(footer[8:])
	if data > body || length > body-data {
		return 0, 0, written, errMalformedTrailer
	}
	return int(data), int(length), time.Unix(0, int64(binary.LittleEndian.Uint64(footer[16:]))), nil
}

// FooterPosition returns the position in a footer, given the length of the stream and where its recovery records end. A put sets
// the position to the catalog's next one after it has read the stripe's files. A repack leaves it zero. Release 1 wrote no
// position, and its records can extend into those bytes; the result is then zero too.
func FooterPosition(footer []byte, stream, end int) Position {
	if end > stream-FooterSize {
		return Position{}
	}
	return PositionOf(footer)
}

var errMalformedTrailer = fault.Errorf(fault.Lost, "a stripe's recovery records are malformed")

// ParseRecords returns a stripe's recovery records, each with its Dir.
func ParseRecords(data []byte) (records []*Recovery, err error) {
	dir := ""
	for len(data) > 0 {
		var r *Recovery
		if r, data, err = encoding.Decode[Recovery](data); err != nil {
			return nil, err
		}
		if r.Dir == "" {
			r.Dir = dir
		}
		dir = r.Dir
		if dir == "" {
			return nil, errMalformedTrailer
		}
		records = append(records, r)
	}
	return records, nil
}
