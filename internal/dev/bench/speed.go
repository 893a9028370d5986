package main

import (
	"encoding/json"
	"fmt"
	"strings"
)

// speed times each tool in turn, with its store and its destination in the workspace.
func (w workspace) speed(name string) error {
	check, clean := []string{"diff", "-r", "src", "out/src"}, []string{"rm", "-rf", "store", "out"}
	password, err := w.step(false, "rclone", "--quiet", "obscure", "bench")
	if err != nil {
		return err
	}
	rclone := func(args ...string) []string {
		return append([]string{"rclone", "--quiet", "--config=", "--crypt-remote=store", "--crypt-password=" + strings.TrimSpace(string(password.output))}, args...)
	}
	const ours, restic, crypt, cp, tar, degraded = 0, 1, 2, 3, 4, 5
	tools := [][][]string{
		ours:   {fta("init", "store"), fta("put", "src", "/"), fta("get", "/src", "out"), check, fta("status", "--json")},
		restic: {{"restic", "-q", "init"}, {"restic", "-q", "backup", "src"}, {"restic", "-q", "restore", "latest", "--target", "out"}, check},
		crypt:  {{"mkdir", "store"}, rclone("copy", "src", ":crypt:"), rclone("copy", ":crypt:", "out/src"), check},
		// cp shows the cost of the file system alone. No tool can recall a file faster than the file can be written.
		cp:  {{"mkdir", "out"}, {"cp", "-a", "src", "store"}, {"cp", "-a", "store", "out/src"}, check},
		tar: {{"mkdir", "out"}, {"tar", "-cf", "store", "src"}, {"tar", "-xf", "store", "-C", "out"}, check},
	}
	var seconds [degraded + 1][2][]float64 // by tool, then in and out
	var status struct {
		Logical float64 `json:"logical_bytes"`
		Stored  float64 `json:"stored_bytes"`
	}
	for range *rounds {
		for tool, commands := range tools {
			costs, err := w.steps(commands...)
			if err == nil && tool == ours {
				err = json.Unmarshal(costs[4].output, &status)
			}
			if err == nil && tool == ours {
				var without []cost
				lose := []string{"sh", "-c", "rm -r out $(ls -d store/disks/* | head -n 24)"}
				if without, err = w.steps(lose, []string{"sh", "-c", `exec "$0" -q get --no-repair /src out 2>/dev/null`, *binary}); err == nil {
					seconds[degraded][1] = append(seconds[degraded][1], without[1].seconds)
					_, err = w.steps(check)
				}
			}
			if err == nil {
				_, err = w.steps(clean)
			}
			if err != nil {
				return err
			}
			for way := range 2 {
				seconds[tool][way] = append(seconds[tool][way], costs[1+way].seconds)
			}
		}
	}
	fmt.Printf("%s: shards take %.4f times its bytes\n", name, status.Stored/status.Logical)
	for way, word := range []string{"put", "get"} {
		took := func(tool int) float64 { return median(seconds[tool][way]) }
		fmt.Printf("  %s: %.1f times as fast as restic, %.1f as rclone crypt, in %.2f times the time of cp and %.2f of tar\n",
			word, took(restic)/took(ours), took(crypt)/took(ours), took(ours)/took(cp), took(ours)/took(tar))
		for tool, name := range []string{"fta", "restic", "rclone", "cp", "tar"} {
			fmt.Printf("    %-7s %5.2f s, of %.2f\n", name, took(tool), seconds[tool][way])
		}
		recordRatio(word+" "+name+", beside restic", took(restic)/took(ours))
		recordRatio(word+" "+name+", beside rclone crypt", took(crypt)/took(ours))
	}
	fmt.Printf("  get without 24 disks: %.2f times as long: %.2f s, of %.2f\n",
		median(seconds[degraded][1])/median(seconds[ours][1]), median(seconds[degraded][1]), seconds[degraded][1])
	return nil
}

// scale puts and gets an input, and one that is ten times as large.
func scale(input func(times int) func(dir string) error) func(workspace, string) error {
	return func(w workspace, name string) error {
		var seconds [2][2][]float64 // by size, then in and out
		var peak [2][2]int64
		sizes := []string{"1", "10"}
		for i, times := range []int{1, 10} {
			if err := input(times)(w.path(sizes[i])); err != nil {
				return err
			}
		}
		for range *rounds {
			for i, src := range sizes {
				costs, err := w.steps(fta("init", "store"), fta("put", src, "/"), fta("get", "/"+src, "out"), []string{"diff", "-r", src, "out/" + src}, []string{"rm", "-r", "store", "out"})
				if err != nil {
					return err
				}
				for way := range 2 {
					seconds[i][way], peak[i][way] = append(seconds[i][way], costs[1+way].seconds), max(peak[i][way], costs[1+way].peakMiB)
				}
			}
		}
		fmt.Printf("%s, and ten times that:\n", name)
		for way, word := range []string{"put", "get"} {
			small, large := median(seconds[0][way]), median(seconds[1][way])
			fmt.Printf("  %s: %.2f s and %.2f s, %.1f times as long; peaks of %d and %d MiB\n", word, small, large, large/small, peak[0][way], peak[1][way])
		}
		return nil
	}
}
