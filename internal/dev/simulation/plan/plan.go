// Package plan describes one run of the simulation as plain data: the site, and the steps with their faults. A seed generates a plan,
// a failing plan can be shrunk, and its text is kept as a test.
package plan

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"

	"nlda/internal/dev/simulation/model"
)

// Plan is one run.
type Plan struct {
	Site  Site
	Steps []Step
}

// Site is the archive that a plan runs on.
type Site struct {
	// Seed decides, with each step's ID, how long each call to a store takes and every random number that the archive draws.
	Seed                                uint64
	DataShards, ParityShards, ShardSize int
	Disks                               int
	Daemons                             int `json:",omitzero"`
	// PageRows is the most rows that a scan returns, and SplitRows the size at which a directory's bucket splits.
	PageRows, SplitRows int
	// SmallArchive, unless it is zero, is the number of stripes past which a check, a reseal or a rebuild is shared.
	SmallArchive int `json:",omitzero"`
	// Hedge makes reads and writes give up on slow disks, as on Ceph.
	Hedge  bool `json:",omitzero"`
	SHA256 bool `json:",omitzero"`
	// Indexed starts the archive in format 2, and not in format 1.
	Indexed bool `json:",omitzero"`
	// Large makes format 2 treat it as a large archive: the census may lag, and gc leaves the listing of disks to an inventory.
	Large bool `json:",omitzero"`
}

// Hosts is the number of hosts, each with its own clock and keyring.
const Hosts = 3

// users is the number of users, who count from 1.
const users = 3

// Step is a command, or something that happens to the site. Each Op says which of the other fields it uses.
type Step struct {
	ID   int
	Op   Op
	Host int `json:",omitzero"`
	User int `json:",omitzero"`
	Via  Via `json:",omitzero"`

	Path  string  `json:",omitzero"`
	To    string  `json:",omitzero"`
	Files []Local `json:",omitempty"`
	N     int     `json:",omitzero"`
	Flag  bool    `json:",omitzero"`

	// Overlap, unless it is zero, starts the next step after so many microseconds. Otherwise that waits until this one has ended or
	// is held up.
	Overlap int `json:",omitzero"`
	// Cancel, unless it is zero, cancels a job after so many milliseconds.
	Cancel int     `json:",omitzero"`
	Faults []Fault `json:",omitempty"`

	// Copy makes a put work on a copy of its local files, as after a recall. Remove does so too, and has the put remove that copy,
	// while Writer may change one of the files.
	Copy   bool   `json:",omitzero"`
	Remove bool   `json:",omitzero"`
	Writer Writer `json:",omitzero"`
}

// Writer is a process that writes to a local file of a put, After so many milliseconds. It makes the file if that has gone.
type Writer struct {
	Local
	How   Writing
	After int
}

// Writing is a way to write a file.
type Writing string

// The ways.
const (
	InPlace  Writing = "in-place"
	ByRename Writing = "by-rename"
	Slowly   Writing = "slowly" // it opens the file at its time, but writes only once the put has ended
)

// Local is a local file. A regular file's size is the number of its File. Two that have the same File are hard links.
type Local struct {
	Name    string
	File    model.File
	Private bool `json:",omitzero"`
}

// Via says which process runs a user's command. The zero value is a process of its own.
type Via string

// A command goes to the daemon on the step's host. A job goes to all of them.
const (
	Daemon Via = "daemon"
	Job    Via = "job"
)

// Op is a kind of step.
type Op string

// The commands of users.
const (
	Put      Op = "put"      // Files into the directory Path, from the local directory number N; with Flag, as one tree
	Pipe     Op = "pipe"     // the first of Files into the directory Path
	Get      Op = "get"      // Path
	Cat      Op = "cat"      // Path, from the offset N
	Sum      Op = "sum"      // Path
	Verify   Op = "verify"   // the first of Files in the directory Path, against the local directory number N
	List     Op = "ls"       // all below Path
	Open     Op = "open"     // Path, as a mount does, and read it from the offset N on, and then up to N
	Browse   Op = "browse"   // all below Path, as a mount does
	Move     Op = "mv"       // Path to To
	Remove   Op = "rm"       // Path
	Undelete Op = "undelete" // Path
	Chmod    Op = "chmod"    // Path; Flag makes it private
	Mkdir    Op = "mkdir"    // Path
)

// The commands of admins.
const (
	Quota     Op = "quota"     // of N bytes for the top directory Path
	Lifetime  Op = "lifetime"  // of N hours for Path
	Collect   Op = "gc"        // Flag empties the trash; an N of 1 deletes unclaimed shards, and one of 2 takes an inventory
	Inventory Op = "inventory" // with Flag it only helps
	Status    Op = "status"    // Flag makes it fresh
	Upgrade   Op = "upgrade"
	Snapshot  Op = "snapshot"
	Repair    Op = "repair" // Flag repairs every defect
	Scrub     Op = "scrub"  // Flag makes it deep
	Heal      Op = "heal"   // a deep scrub, and then a repair of every defect
	Check     Op = "check"
	Mend      Op = "mend"   // check --repair, on a catalog that needs none
	Rotate    Op = "rotate" // Flag then copies the keyring to every host
	Reseal    Op = "reseal"
	Retire    Op = "retire" // the oldest key
	AddDisk   Op = "add-disk"
	Drain     Op = "drain"  // disk N
	Lose      Op = "lose"   // disk N goes down and is declared lost; with Flag, it is destroyed
	Return    Op = "return" // disk N
	Audit     Op = "audit"  // reads everything, with no fault
)

// What happens to the catalog. After N further steps an admin cures it, as docs/catalog.md says.
const (
	BackUp      Op = "back-up"
	Restore     Op = "restore"      // the latest backup takes the catalog's place
	LoseCatalog Op = "lose-catalog" // with Flag it is only unmounted, so the processes that have it open go on using it
	RotRow      Op = "rot-row"      // a bit flips in a row
)

// What happens to the rest of the site.
const (
	DiskDown  Op = "disk-down" // disk N; with Flag, an OSD is frozen rather than killed
	DiskFull  Op = "disk-full" // disk N; with Flag, all disks
	DisksWell Op = "disks-well"
	Rot       Op = "rot"        // N shards are damaged, as far as their stripes can bear it
	PowerLoss Op = "power-loss" // of the step's host; with Flag, of all hosts
	Drained   Op = "restart"    // the daemon on the step's host is stopped in good order, and started again
	Skew      Op = "skew"       // the clock of the step's host is set N seconds ahead of the true time
	Wait      Op = "wait"       // N hours pass
	ShareKeys Op = "share-keys" // the keyring is copied to every host
)

// Fault happens at one call to a store, by the process that runs a step.
type Fault struct {
	Kind Kind
	// The call is the At'th, from 1, of those that are in the class On.
	On Class `json:",omitzero"`
	At int
	// After makes a crash, a freeze or a delay come after the call has taken effect.
	After bool `json:",omitzero"`
	// For is how many further steps begin before a fault that lasts is over.
	For int `json:",omitzero"`
}

// Kind is a kind of fault.
type Kind string

// The kinds.
const (
	Crash     Kind = "crash"
	Interrupt Kind = "interrupt" // as by Ctrl-C
	Freeze    Kind = "freeze"    // of the whole process
	Delay     Kind = "delay"     // of this call alone
	Cut       Kind = "cut"       // this call and all later ones fail
	Fail      Kind = "fail"      // the call fails, and does nothing
	Land      Kind = "land"      // the call fails, but has taken effect
	Late      Kind = "late"      // the call fails, and takes effect later
)

// Class is a class of calls to the stores. The zero value has all of them.
type Class string

// The classes.
const (
	RowWrite   Class = "row-write"
	ShardWrite Class = "shard-write" // also a deletion
)

// Text returns the plan as lines of JSON: the site, and then each step.
func (p Plan) Text() []byte {
	var text bytes.Buffer
	out := json.NewEncoder(&text)
	err := out.Encode(p.Site)
	for i := 0; err == nil && i < len(p.Steps); i++ {
		err = out.Encode(p.Steps[i])
	}
	if err != nil {
		panic(err) // a plan has only numbers and strings
	}
	return text.Bytes()
}

// Parse is the reverse of Text. It skips the lines that start with #.
func Parse(text []byte) (p Plan, err error) {
	var lines bytes.Buffer
	for line := range bytes.Lines(text) {
		if line[0] != '#' {
			lines.Write(line)
		}
	}
	in := json.NewDecoder(&lines)
	in.DisallowUnknownFields()
	if err := in.Decode(&p.Site); err != nil {
		return p, fmt.Errorf("the site: %w", err)
	}
	for {
		var s Step
		if err := in.Decode(&s); err == io.EOF {
			return p, nil
		} else if err != nil {
			return p, fmt.Errorf("step number %d: %w", len(p.Steps)+1, err)
		}
		p.Steps = append(p.Steps, s)
	}
}

// Varied returns a plan that differs a little from p. Variant 0 is p itself, the next few have their faults a call or two away, and
// the rest have other timings. Every other one of those starts in format 2.
func (p Plan) Varied(variant int) Plan {
	shifts := []int{0, 1, -1, 2, -2}
	if variant >= len(shifts) {
		p.Site.Seed += uint64(variant)
		p.Site.Indexed = p.Site.Indexed || variant%2 == 1
		return p
	}
	p.Steps = slices.Clone(p.Steps)
	for i := range p.Steps {
		faults := slices.Clone(p.Steps[i].Faults)
		for j := range faults {
			faults[j].At += shifts[variant]
		}
		p.Steps[i].Faults = faults
	}
	return p
}
