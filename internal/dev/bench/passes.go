package main

import (
	"context"
	"fmt"

	"nlda/internal/dev/growth"
)

// passes measures the commands that read everything on four archives: a base, and one each with more stripes, directories and files.
// The differences give the cost of each of those, and so that of a large site. The scans of stripe records are left out, since
// they come to a thousandth of a round trip for each stripe there.
func (w workspace) passes(name string) (err error) {
	defer catch(&err)
	site := growth.Size{Dirs: 50e6, Files: 1e9, Stripes: 119e6}
	var runs []grown
	for _, size := range []growth.Size{
		{Dirs: 200, Files: 1000, Stripes: 500}, {Dirs: 200, Files: 1000, Stripes: 2500},
		{Dirs: 1000, Files: 1000, Stripes: 500}, {Dirs: 200, Files: 5000, Stripes: 500},
	} {
		w.withArchive(growth.Plan{Size: size, Format: 1}, func(a *growth.Archive) {
			costs, err := a.Passes(context.Background())
			check(err)
			runs = append(runs, grown{a.Holds, costs})
		})
	}
	fmt.Printf("%s: round trips for each stripe, directory and file, and millions for %d, %d and %d of them\n", name, site.Stripes, site.Dirs, site.Files)
	base := runs[0]
	for i, c := range base.costs {
		moreTrips := func(run int) float64 {
			other := runs[run].costs[i]
			return float64(other.Trips - other.StripeScans - (c.Trips - c.StripeScans))
		}
		moreStripes := func(run int) float64 { return float64(runs[run].holds.Stripes - base.holds.Stripes) }
		// Names take room in stripes, so the last two archives have more of those too.
		stripe := max(moreTrips(1)/moreStripes(1), 0)
		dir := max((moreTrips(2)-stripe*moreStripes(2))/float64(runs[2].holds.Dirs-base.holds.Dirs), 0)
		file := max((moreTrips(3)-stripe*moreStripes(3))/float64(runs[3].holds.Files-base.holds.Files), 0)
		total := stripe*float64(site.Stripes) + dir*float64(site.Dirs) + file*float64(site.Files)
		fmt.Printf("  %-24s %7.2f %7.2f %7.2f %7.0f\n", c.Command, stripe, dir, file, total/1e6)
	}
	return nil
}
