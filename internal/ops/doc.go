// Package ops has no code of its own. Each package below it is one operation on an open archive, or a few that belong together, and
// the tests here are those that cross several: round trips, damaged and slow disks, outdated catalogs, and one operation paused or
// crashed at every step while others run.
package ops
