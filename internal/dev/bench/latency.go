package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"nlda/internal/dev/quirkfs"
)

const roundTrip = time.Millisecond

// latencyTree makes small files in directories of perDir files, which lie two levels down.
func latencyTree(perDir int) func(dir string) error {
	return func(dir string) error {
		const subdirs, least, most = 25, 1 << 10, 8 << 10
		source := randomBytes()
		sizes := rand.New(source)
		for i := range *files {
			sub := filepath.Join(dir, fmt.Sprint("run", i/perDir/subdirs), fmt.Sprint("step", i/perDir%subdirs))
			data := make([]byte, least+sizes.IntN(most-least+1))
			_, err := source.Read(data)
			if err = errors.Join(err, os.MkdirAll(sub, 0o755), os.WriteFile(filepath.Join(sub, fmt.Sprint("file", i)), data, 0o644)); err != nil {
				return err
			}
		}
		return nil
	}
}

// linkedTree makes a latencyTree in which each file has a second name, in another directory.
func linkedTree(dir string) error {
	if err := latencyTree(10)(filepath.Join(dir, "a")); err != nil {
		return err
	}
	return exec.Command("cp", "-al", filepath.Join(dir, "a"), filepath.Join(dir, "b")).Run()
}

// latencyStep is one timed command. It is compared with the step named beside, as a speed if that is a peer's and else as a time.
type latencyStep struct {
	name, line, beside string
	peer               bool
	// out is the recalled tree, which is compared with the source.
	out string
}

var latencySteps = []latencyStep{
	{name: "rclone in", peer: true, line: `rclone -q --config= copy --transfers 32 pfs/src copy`},
	{name: "put", beside: "rclone in", line: `"$0" -q put pfs/src /`},
	{name: "put again", beside: "put", line: `"$0" -q put pfs/src /`},
	{name: "put of a list", beside: "put", line: `(cd back; find src -type f) | (cd pfs; "$0" -q put --parents --files-from - /listed)`},
	{name: "put of a full list", beside: "put", line: `(cd back; find src) | (cd pfs; "$0" -q put --parents --files-from - /full)`},
	{name: "verify --against", beside: "put", line: `"$0" -q verify /src --against pfs/src`},
	{name: "put through a daemon", beside: "put", line: `"$0" -q --server "$1" put pfs/src /served`},
	{name: "put as a job", beside: "put", line: `export FTA_SERVER=$1; id=$("$0" -q put --detach pfs/src /job); "$0" -q job wait $id`},
	{name: "rclone out", peer: true, line: `rclone -q --config= copy --transfers 32 copy pfs/out/peer`, out: "out/peer"},
	{name: "get", beside: "rclone out", line: `"$0" -q get /src pfs/out/alone`, out: "out/alone/src"},
	{
		name: "get of a list", beside: "get", out: "out/listed/src",
		line: `(cd back; find src -type f) | sed 's,^,/,' | "$0" -q get --parents --files-from - pfs/out/listed`,
	},
	{name: "get through a daemon", beside: "get", line: `"$0" -q --server "$1" get /served/src pfs/out/served`, out: "out/served/src"},
	{
		name: "get as a job", beside: "get", out: "out/job/src",
		line: `export FTA_SERVER=$1; id=$("$0" -q get --detach /job/src pfs/out/job); "$0" -q job wait $id`,
	},
}

// latency times fta and rclone on a file system where every call takes a round trip. Each command gets a new mount, with nothing
// cached.
func (w workspace) latency(name string) error {
	if err := errors.Join(os.Mkdir(w.path("back"), 0o755), os.Rename(w.path("src"), w.path("back/src"))); err != nil {
		return err
	}
	seconds, calls := map[string][]float64{}, map[string]int{}
	for range *rounds {
		if err := w.latencyRound(seconds, calls); err != nil {
			return err
		}
	}
	fmt.Printf("%s, at %s a call:\n", name, roundTrip)
	peers := map[string]bool{}
	for _, s := range latencySteps {
		took, ratio := median(seconds[s.name]), ""
		if peers[s.name] = s.peer; peers[s.beside] {
			ratio = fmt.Sprintf(": %.2f times as fast as rclone", median(seconds[s.beside])/took)
		} else if !s.peer {
			ratio = fmt.Sprintf(": %.2f times the time of %s", took/median(seconds[s.beside]), s.beside)
		}
		fmt.Printf("  %-21s %5.2f s of %.2f, %4.1f calls a file%s\n", s.name, took, seconds[s.name], float64(calls[s.name])/float64(*files), ratio)
	}
	return nil
}

func (w workspace) latencyRound(seconds map[string][]float64, calls map[string]int) (err error) {
	if err := w.initServed(); err != nil {
		return err
	}
	server, stop, err := w.daemons(1)
	if err != nil {
		return err
	}
	defer func() {
		_, stopErr := stop()
		_, cleanErr := w.step(false, "rm", "-rf", "store", "copy", "back/out")
		err = errors.Join(err, stopErr, cleanErr)
	}()
	for _, s := range latencySteps {
		mounted, err := quirkfs.Start(w.path("back"), w.path("pfs"), quirkfs.Quirks{Latency: roundTrip})
		if err != nil {
			return err
		}
		c, err := w.step(true, "sh", "-ec", s.line, *binary, server)
		seconds[s.name], calls[s.name] = append(seconds[s.name], c.seconds), mounted.TakeTraffic().Calls
		if err = errors.Join(err, mounted.Unmount()); err == nil && s.out != "" {
			_, err = w.step(false, "diff", "-r", "back/src", "back/"+s.out)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
