package catalog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/fxamacker/cbor/v2"

	"nlda/cryptex"
	"nlda/internal/base/fault"
)

// padding is the multiple that values are padded to before sealing. The exact length would give away the length of a name.
const padding = 32

// Strings are stored as bytes, since names need not be UTF-8. An unknown field is refused, because a release that
// skipped it could misread the record, or drop the field when rewriting it.
var (
	encoder, encoderErr = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoder, decoderErr = cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		ExtraReturnErrors:  cbor.ExtraDecErrorUnknownField,
		MaxArrayElements:   math.MaxInt32, // any array that was written must be readable; the record's length bounds it
	}.DecMode()
)

func init() {
	if err := errors.Join(encoderErr, decoderErr); err != nil {
		panic(err)
	}
}

var errMissing = fault.Errorf(fault.Lost, "a catalog record is missing")

// record is a value that is stored. Every record that is read is validated.
type record interface{ validate() error }

type recordOf[T any] interface {
	*T
	record
}

func encode(r record) []byte {
	data, err := encoder.Marshal(r)
	if err != nil {
		panic(fmt.Sprintf("catalog: %T cannot be encoded: %v", r, err)) // only a type can be unencodable, never a value
	}
	return data
}

// decode reads the record at the start of data.
func decode[T any, P recordOf[T]](data []byte) (r P, rest []byte, err error) {
	r = new(T)
	if rest, err = decoder.UnmarshalFirst(data, r); err == nil {
		err = r.validate()
	}
	if err == nil {
		return r, rest, nil
	}
	if _, newer := errors.AsType[*cbor.UnknownFieldError](err); newer {
		return nil, nil, fmt.Errorf("a record was written by a newer release: %w", err)
	}
	return nil, nil, fault.Errorf(fault.Lost, "a record is malformed: %w", err)
}

func seal(box *cryptex.Box, place []byte, r record) []byte {
	data := encode(r)
	return box.Seal(append(data, make([]byte, -len(data)&(padding-1))...), place)
}

func unseal[T any, P recordOf[T]](box *cryptex.Box, place, sealed []byte) (P, error) {
	if sealed == nil {
		return nil, errMissing
	}
	data, err := box.Open(sealed, place)
	if err != nil {
		return nil, openError(err)
	}
	r, _, err := decode[T, P](data)
	return r, err
}

// openError classifies the error of a sealed value that could not be opened: as denied if the key is missing, and otherwise as
// lost.
func openError(err error) error {
	if errors.Is(err, cryptex.ErrUnknownKey) {
		return fault.Errorf(fault.Denied, "%w, or a catalog record is damaged", err)
	}
	return fault.Errorf(fault.Lost, "a catalog record is damaged or forged: %w", err)
}

// unreadable reports whether an error means that a record is damaged, is missing or needs a missing key, rather than that the
// table could not be reached.
func unreadable(err error) bool {
	return errors.Is(err, fault.Lost) || errors.Is(err, cryptex.ErrUnknownKey)
}

// unlessUnreadable returns nil for such an error, and any other error as it is.
func unlessUnreadable(err error) error {
	if unreadable(err) {
		return nil
	}
	return err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// withSum encodes a record with a checksum, and does not seal it. It is for records that hold no secret, and that a process must
// be able to read whichever keys it has.
func withSum(r record) []byte {
	data := encode(r)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func openSummed[T any, P recordOf[T]](value []byte) (P, error) {
	end := len(value) - crc32.Size
	if end < 0 || crc32.Checksum(value[:end], castagnoli) != binary.LittleEndian.Uint32(value[end:]) {
		return nil, fault.Errorf(fault.Lost, "a catalog record is damaged: it fails its checksum")
	}
	r, _, err := decode[T, P](value[:end])
	return r, err
}
