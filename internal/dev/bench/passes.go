package main

import (
	"context"
	"fmt"

	"nlda/internal/dev/growth"
)

// passes measures the commands that read everything on four archives: a base, and one each with more stripes, directories and files.
// The differences give the cost of each of those, and so that of a large site. The base has a record in nearly every partition, so
// that what each partition costs is not taken for the cost of stripes.
func (w workspace) passes(name string) (err error) {
	defer catch(&err)
	site := growth.Size{Dirs: 50e6, Files: 1e9, Stripes: 119e6}
	var runs []grown
	for _, size := range []growth.Size{
		{Dirs: 1000, Files: 5000, Stripes: 16_000}, {Dirs: 1000, Files: 5000, Stripes: 32_000},
		{Dirs: 5000, Files: 5000, Stripes: 16_000}, {Dirs: 1000, Files: 45_000, Stripes: 16_000},
	} {
		w.withArchive(growth.Plan{Size: size, Format: 1}, func(a *growth.Archive) {
			costs, err := a.Passes(context.Background())
			check(err)
			runs = append(runs, grown{a.Holds, costs})
		})
	}
	fmt.Printf("%s, for each stripe, directory and file, and for %d, %d and %d of them:\n", name, site.Stripes, site.Dirs, site.Files)
	for _, figure := range []struct {
		name string
		of   func(growth.Cost) int64
	}{
		{"round trips", func(c growth.Cost) int64 { return c.Trips }},
		{"rows read", func(c growth.Cost) int64 { return c.Read }},
		{"rows written", func(c growth.Cost) int64 { return c.Written }},
	} {
		fmt.Printf("  %-24s %9s %9s %9s %9s\n", figure.name, "stripe", "directory", "file", "millions")
		base := runs[0]
		for i, c := range base.costs {
			more := func(run int) float64 { return float64(figure.of(runs[run].costs[i]) - figure.of(c)) }
			moreStripes := func(run int) float64 { return float64(runs[run].holds.Stripes - base.holds.Stripes) }
			// Names take room in stripes, so the last two archives have a few more of those too.
			stripe := more(1) / moreStripes(1)
			dir := (more(2) - stripe*moreStripes(2)) / float64(runs[2].holds.Dirs-base.holds.Dirs)
			file := (more(3) - stripe*moreStripes(3)) / float64(runs[3].holds.Files-base.holds.Files)
			stripe, dir, file = max(stripe, 0), max(dir, 0), max(file, 0)
			total := stripe*float64(site.Stripes) + dir*float64(site.Dirs) + file*float64(site.Files)
			fmt.Printf("    %-22s %9.2f %9.2f %9.2f %9.0f\n", c.Command, stripe, dir, file, total/1e6)
		}
	}
	return nil
}
