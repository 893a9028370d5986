package tree

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"iter"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
)

// Planned is an archived file that a call will work on.
type Planned struct {
	Node
	// Local is its path below the root of the local side.
	Local string
	Flags Flags
}

// Flags are bits that a plan keeps with each file. The caller that makes the plan defines what they mean.
type Flags uint8

// Plan holds any number of files, and returns them in the order in which their data lies in the stripes, with the
// names of one file side by side. That is what lets a recall read each stripe once.
type Plan struct {
	sorter *spill.Sorter
	count  int64
	bytes  int64
}

// NewPlan returns an empty plan. The caller closes it.
func NewPlan() *Plan { return &Plan{sorter: spill.NewSorter(spill.Budget)} }

// Close frees the plan's temporary file, if any.
func (p *Plan) Close() { p.sorter.Close() }

// Len returns how many files have been added.
func (p *Plan) Len() int64 { return p.count }

// DataSize returns the total size of the files, without their holes.
func (p *Plan) DataSize() int64 { return p.bytes }

// Add adds a file.
func (p *Plan) Add(f Planned) error {
	tie := fnv.New64a()
	tie.Write([]byte(f.Local))
	return p.addAt(tie.Sum(f.Entry.Version[:len(f.Entry.Version):len(f.Entry.Version)]), f)
}

// AddDeepestFirst is Add for a plan of directories, which are finished after all that is in them.
func (p *Plan) AddDeepestFirst(f Planned) error {
	depth := uint16(pathname.Depth("/" + f.Local))
	return p.addAt(append(binary.BigEndian.AppendUint16(nil, ^depth), f.Local...), f)
}

func (p *Plan) addAt(key []byte, f Planned) error {
	p.count++
	value := append(append(append([]byte{byte(f.Flags)}, f.Path...), 0), f.Local...)
	value = append(value, 0)
	if f.Entry != nil {
		p.bytes += f.Entry.Size - f.Entry.Holes
		value = append(value, f.Entry.Marshal()...)
	}
	return p.sorter.Add(key, value)
}

// All yields the files in order.
func (p *Plan) All() iter.Seq2[Planned, error] {
	return func(yield func(Planned, error) bool) {
		for value, err := range p.sorter.Values() {
			var f Planned
			if err == nil {
				parts := bytes.SplitN(value[1:], []byte{0}, 3)
				f = Planned{Node{Path: string(parts[0])}, string(parts[1]), Flags(value[0])}
				if len(parts[2]) > 0 {
					f.Entry, _, err = catalog.UnmarshalEntry(parts[2])
				}
			}
			if !yield(f, err) || err != nil {
				return
			}
		}
	}
}
