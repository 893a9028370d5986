package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
)

// losses runs one sequence of disk losses under each policy. Each disk is replaced, and nobody reads.
func (w workspace) losses(name string) error {
	const disks, losses = 200, 40
	fmt.Printf("%s in RS(120,24) on %d disks, of which %d are lost one by one:\n", name, disks, losses)
	for _, policy := range [][]string{{"lazy"}, {"eager", "--all"}} {
		if _, err := w.steps(fta("init", "store", "--shard-size=64K", fmt.Sprint("--disks=", disks)), fta("put", "src", "/")); err != nil {
			return err
		}
		var read, written, repairs int64
		margin := 24
		for _, disk := range rand.New(rand.NewPCG(1, 1)).Perm(disks)[:losses] {
			id := fmt.Sprintf("%03d", disk)
			costs, err := w.steps([]string{"rm", "-r", "store/disks/" + id}, fta("admin", "disk", "lost", id), fta("admin", "disk", "add"),
				fta("status", "--json"), append(fta("admin", "repair", "--json"), policy[1:]...))
			var did struct {
				Margin   int   `json:"margin"`
				Repaired int64 `json:"repaired"`
				Read     int64 `json:"bytes_read"`
				Written  int64 `json:"bytes_written"`
			}
			if err != nil {
				return err
			} else if err := errors.Join(json.Unmarshal(costs[3].output, &did), json.Unmarshal(costs[4].output, &did)); err != nil {
				return err
			}
			read, written, repairs, margin = read+did.Read, written+did.Written, repairs+did.Repaired, min(margin, did.Margin)
		}
		fmt.Printf("  %-5s %4d repairs read %5d MiB and wrote %3d MiB; the smallest margin was %d\n", policy[0], repairs, read>>20, written>>20, margin)
		if _, err := w.steps(fta("get", "--json", "/src", "out"), []string{"diff", "-r", "src", "out/src"}, []string{"rm", "-r", "store", "out"}); err != nil {
			return err
		}
	}
	return nil
}
