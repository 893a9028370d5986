package plan

import (
	"math"
	"math/rand/v2"
	"path"
	"slices"

	"nlda/internal/dev/simulation/model"
)

// kindOfStep says how often an Op is chosen, and about how many calls to the stores it makes, so that a fault lands within it.
type kindOfStep struct {
	op                            Op
	weight                        int
	calls, rowWrites, shardWrites int
}

var kindsOfStep = []kindOfStep{
	{Put, 50, 90, 10, 10}, {Pipe, 6, 70, 8, 8}, {Get, 8, 30, 2, 2}, {Cat, 5, 20, 2, 2}, {Sum, 1, 20, 1, 1}, {Verify, 3, 40, 1, 1},
	{List, 3, 20, 1, 1}, {Move, 14, 60, 7, 1}, {Remove, 14, 45, 2, 1}, {Undelete, 8, 70, 7, 1}, {Chmod, 4, 45, 2, 1}, {Mkdir, 1, 60, 6, 5},
	{Open, 8, 14, 1, 1}, {Browse, 2, 20, 1, 1},

	{Quota, 1, 40, 2, 1}, {Lifetime, 1, 40, 2, 1}, {Collect, 16, 500, 30, 25}, {Snapshot, 4, 150, 8, 5}, {Repair, 5, 80, 8, 4},
	{Scrub, 2, 60, 4, 1}, {Heal, 4, 150, 10, 4}, {Check, 1, 200, 1, 1}, {Mend, 1, 300, 5, 1}, {Rotate, 2, 100, 2, 1},
	{Reseal, 2, 800, 40, 25}, {Retire, 3, 300, 4, 1}, {AddDisk, 1, 50, 1, 1}, {Drain, 3, 200, 16, 12}, {Lose, 2, 100, 2, 1},
	{Return, 2, 60, 2, 1}, {Audit, 4, 0, 0, 0}, {Inventory, 2, 80, 8, 6}, {Status, 4, 40, 4, 1}, {Upgrade, 1, 200, 25, 1},

	{BackUp, 2, 0, 0, 0}, {Restore, 2, 600, 25, 5}, {LoseCatalog, 2, 400, 25, 1}, {RotRow, 2, 600, 15, 5},

	{DiskDown, 2, 0, 0, 0}, {DiskFull, 1, 0, 0, 0}, {DisksWell, 5, 0, 0, 0}, {Rot, 6, 0, 0, 0}, {PowerLoss, 1, 0, 0, 0},
	{Drained, 1, 0, 0, 0}, {Skew, 2, 0, 0, 0}, {Wait, 3, 0, 0, 0}, {ShareKeys, 3, 0, 0, 0},
}

// generator makes one plan. Each plan has only some of the kinds of step and fault, and some of the paths. Such plans go deeper than
// those that have everything, in which one kind of step keeps undoing what another has prepared.
type generator struct {
	*rand.Rand
	plan Plan

	ops         []kindOfStep // each as many times as its weight
	faults      []Kind
	dirs, names []string
	// These are chances, from 0 to 1.
	faulty, overlapping float64
	killed              float64 // that a put is killed at about the time of its commit

	used  map[model.File]bool
	puts  []Step
	taken []string // the paths that files have been put or moved to
	freed []string // and those that have been removed or overwritten
}

// Generate returns the plan of a seed, with so many steps. It has none of the ops in without.
func Generate(seed uint64, steps int, without ...Op) Plan {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 16)), used: map[model.File]bool{}}
	g.chooseSite(seed)
	g.chooseMix(without)
	switch seed % 8 {
	case 5:
		g.concentrateOnShards(without, seed%16 == 5)
	case 7:
		g.concentrateOnRebuilds(without, seed%16 == 7)
	}
	// Most plans that start in format 1 are upgraded on the way. The first try may meet a fault, so a second follows it.
	upgradeAt := 2 * steps
	if !g.plan.Site.Indexed && g.chance(0.75) && !slices.Contains(without, Upgrade) {
		upgradeAt = 1 + g.IntN(steps*3/4)
	}
	for id, again := 1, g.spread(20); id <= steps; id++ {
		kind := pick(g, g.ops)
		if id == upgradeAt || id == upgradeAt+again {
			kind = kindsOfStep[slices.IndexFunc(kindsOfStep, func(k kindOfStep) bool { return k.op == Upgrade })]
		}
		if g.plan.Site.Indexed || id > upgradeAt { // keeping the index takes more calls
			kind.calls, kind.rowWrites = kind.calls*3/2, kind.rowWrites*(1+g.IntN(3))
		}
		s := Step{ID: id, Op: kind.op, Host: g.IntN(Hosts)}
		g.fill(&s)
		g.disturb(&s, kind)
		g.plan.Steps = append(g.plan.Steps, s)
	}
	g.addLocalChanges()
	return g.plan
}

func pick[T kindOfStep | Kind | string | Step | Local | Writing | int | float64](g *generator, from []T) T {
	return from[g.IntN(len(from))]
}

func (g *generator) chance(p float64) bool { return g.Float64() < p }

// spread returns a number from 1 to most, of which each order of magnitude is as likely.
func (g *generator) spread(most int) int { return int(math.Pow(float64(most+1), g.Float64())) }

func (g *generator) chooseSite(seed uint64) {
	site := Site{
		Seed: seed, DataShards: 2 + g.IntN(2), ParityShards: pick(g, []int{1, 2, 2, 2}), ShardSize: pick(g, []int{4096, 8192, 8192}),
		Daemons: pick(g, []int{0, 0, 0, 2, 2, 3}), PageRows: pick(g, []int{2, 1000, 1000, 1000}), SplitRows: 100_000,
		Hedge: g.chance(0.3), SHA256: g.chance(0.2),
	}
	site.Disks = site.DataShards + site.ParityShards + g.IntN(4)
	if g.chance(0.02) {
		site.ShardSize = 68 << 10 // which makes two rows
	}
	if g.chance(0.05) {
		site.SplitRows = 12
	}
	site.Indexed, site.Large = g.chance(0.65), g.chance(0.4)
	if seed%8 == 3 {
		site.SmallArchive = 2
	}
	g.plan.Site = site
}

func (g *generator) chooseMix(without []Op) {
	keep := pick(g, []float64{0.3, 0.5, 0.8})
	for _, kind := range kindsOfStep {
		// The steps that undo a fault are always there, and those that make work for the others nearly always.
		always := kind.op == Put || kind.op == DisksWell || kind.op == ShareKeys || kind.op == BackUp || kind.op == Audit
		mostly := (kind.op == Collect || kind.op == Remove) && g.chance(0.7)
		if !slices.Contains(without, kind.op) && (always || mostly || g.chance(keep)) {
			boost := 1
			if !always {
				boost = pick(g, []int{1, 1, 1, 3})
			}
			g.ops = append(g.ops, slices.Repeat([]kindOfStep{kind}, kind.weight*boost)...)
		}
	}
	for len(g.faults) == 0 {
		g.faults = slices.DeleteFunc([]Kind{Crash, Interrupt, Freeze, Freeze, Delay, Delay, Cut, Fail, Land, Late}, func(Kind) bool { return g.chance(0.5) })
	}
	for len(g.dirs) < 2 {
		g.dirs = nil
		for _, top := range model.Tops {
			for _, sub := range append([]string{""}, model.Subdirs...) {
				if g.chance(keep / 2) {
					g.dirs = append(g.dirs, path.Join(top, sub))
				}
			}
		}
	}
	g.names = model.Names[:1+g.IntN(len(model.Names))]
	g.faulty, g.overlapping = pick(g, []float64{0.1, 0.3, 0.3, 0.6}), pick(g, []float64{0, 0.2, 0.5, 0.8})
}

// concentrateOnShards makes a plan in which shards keep moving between disks while gc runs, and with oldCatalogs, while backups are
// restored. A mix that is left to chance seldom has enough of all of these at once.
func (g *generator) concentrateOnShards(without []Op, oldCatalogs bool) {
	weights := map[Op]int{Put: 4, Remove: 1, Drain: 8, Return: 6, Collect: 8, Scrub: 2, Inventory: 3}
	if oldCatalogs {
		weights[BackUp], weights[Restore] = 1, 2
	}
	g.weigh(weights, without)
	g.faults, g.faulty = []Kind{Freeze, Freeze, Delay, Late}, 0.6
}

// concentrateOnRebuilds makes a plan that often loses its catalog, after a few names have been stored again and again. With wrongClocks
// the hosts disagree about the time, and otherwise puts are killed and what they have left is destroyed.
func (g *generator) concentrateOnRebuilds(without []Op, wrongClocks bool) {
	g.dirs, g.overlapping = g.dirs[:2], g.overlapping/4
	if wrongClocks {
		g.weigh(map[Op]int{Put: 8, Pipe: 2, Skew: 5, Move: 1, Remove: 6, Snapshot: 1, LoseCatalog: 3, RotRow: 1, Mend: 1}, without)
		g.faulty /= 4
		return
	}
	g.weigh(map[Op]int{Put: 4, Remove: 6, Collect: 6, Audit: 10, LoseCatalog: 2, RotRow: 1, Mend: 1}, without)
	g.names, g.faulty, g.killed = model.Names, g.faulty/4, 0.8
}

func (g *generator) weigh(weights map[Op]int, without []Op) {
	g.ops = nil
	for _, kind := range kindsOfStep {
		if !slices.Contains(without, kind.op) {
			g.ops = append(g.ops, slices.Repeat([]kindOfStep{kind}, weights[kind.op])...)
		}
	}
}

func (g *generator) anyFile() string { return path.Join(pick(g, g.dirs), pick(g, g.names)) }

// likely returns a path that is mostly among the latest in a list.
func (g *generator) likely(list []string) string {
	if len(list) == 0 || g.chance(0.15) {
		return g.anyFile()
	}
	return list[len(list)-g.spread(len(list))]
}

// subdirOf returns the subdirectory that a file is in, or any if it is in a top directory.
func (g *generator) subdirOf(file string) string {
	if dir := path.Dir(file); !slices.Contains(model.Tops, dir) {
		return dir
	}
	return path.Join(path.Dir(file), pick(g, model.Subdirs))
}

// sometimesDir returns a file or, now and then, its subdirectory.
func (g *generator) sometimesDir(file string) string {
	if dir := path.Dir(file); !slices.Contains(model.Tops, dir) && g.chance(0.25) {
		return dir
	}
	return file
}

func (g *generator) newFile() model.File {
	site := g.plan.Site
	stripe := site.DataShards * site.ShardSize
	for {
		f := model.File(g.IntN(pick(g, []int{300, 300, 3000, 3000, stripe, stripe, 2 * stripe, 5 * stripe})))
		if g.chance(0.02) {
			f = 0
		} else if g.chance(0.05) {
			f += model.FirstLink
		}
		if !g.used[f] {
			g.used[f] = true
			return f
		}
	}
}

func (g *generator) fillPut(s *Step) {
	s.Path, s.N = pick(g, g.dirs), s.ID
	s.Flag = s.Op == Put && !slices.Contains(model.Tops, s.Path) && g.chance(0.5)
	for _, i := range g.Perm(len(g.names))[:1+g.IntN(len(g.names))] {
		file := Local{Name: g.names[i], File: g.newFile()}
		file.Private = !file.File.IsLink() && g.chance(0.2)
		if len(s.Files) > 0 && !s.Files[0].File.IsLink() && g.chance(0.1) {
			file.File, file.Private = s.Files[0].File, s.Files[0].Private
		}
		s.Files = append(s.Files, file)
	}
	if s.Op == Pipe {
		s.Files, s.N = []Local{{Name: s.Files[0].Name, File: s.Files[0].File}}, 0
		for s.Files[0].File.IsLink() {
			s.Files[0].File = g.newFile()
		}
	}
	for _, file := range s.Files {
		p := path.Join(s.Path, file.Name)
		if slices.Contains(g.taken, p) {
			g.freed = append(g.freed, p)
		}
		g.taken = append(g.taken, p)
	}
}

// recentPut makes a step work on the files of an earlier put, if there is one.
func (g *generator) recentPut(s *Step) bool {
	if len(g.puts) == 0 {
		return false
	}
	put := g.puts[len(g.puts)-g.spread(len(g.puts))]
	s.User, s.Path, s.Files, s.N, s.Flag = put.User, put.Path, put.Files, put.N, put.Flag
	return true
}

// fill gives a step its arguments.
func (g *generator) fill(s *Step) {
	switch s.Op {
	case Put, Pipe, Verify:
		if s.Op == Pipe || s.Op == Put && g.chance(0.85) || !g.recentPut(s) {
			g.fillPut(s)
			g.chooseUser(s)
		}
		if s.Op == Put {
			g.puts = append(g.puts, *s)
		}
	case Get, Sum:
		s.Path = g.sometimesDir(g.likely(g.taken))
	case Cat, Open:
		s.Path, s.N = g.likely(g.taken), pick(g, []int{0, 0, g.spread(20_000)})
	case Chmod:
		s.Path, s.Flag = g.likely(g.taken), g.chance(0.6)
	case List, Browse:
		s.Path = pick(g, g.dirs)
	case Move:
		g.fillMove(s)
	case Remove:
		s.Path = g.sometimesDir(g.likely(g.taken))
		g.freed = append(g.freed, model.FilesAt(s.Path)[0])
	case Undelete:
		s.Path = g.sometimesDir(g.likely(g.freed))
	case Mkdir:
		s.Path = g.subdirOf(g.anyFile())
	case Quota:
		s.Path, s.N = pick(g, model.Tops), pick(g, []int{0, 0, g.spread(200_000)})
	case Lifetime:
		s.Path, s.N = g.subdirOf(g.likely(g.taken)), g.spread(48)
	case Collect:
		s.Flag, s.N = g.chance(0.6), pick(g, []int{0, 0, 0, 0, 1, 2})
	case Repair, Scrub, PowerLoss, Status, Inventory:
		s.Flag = g.chance(0.5)
	case Rotate:
		s.Flag = g.chance(0.7)
	case Drain, Return, Lose, DiskDown, DiskFull:
		s.N, s.Flag = g.IntN(g.plan.Site.Disks), g.chance(0.4)
	case Restore, LoseCatalog, RotRow:
		s.N, s.Flag = pick(g, []int{0, 0, 1, 3}), g.chance(0.5)
	case Rot:
		s.N = g.spread(10)
	case Skew:
		s.N = pick(g, []int{0, 1, -1}) * g.spread(3*24*3600)
	case Wait:
		s.N = g.spread(40)
	default:
	}
	if s.IsUsers() && s.User == 0 {
		g.chooseUser(s)
	}
	if s.IsUsers() && g.plan.Site.Daemons > 0 && g.chance(0.5) {
		s.Via, s.Host = Daemon, g.IntN(g.plan.Site.Daemons)
		if (s.Op == Put || s.Op == Get) && g.chance(0.5) {
			s.Via, s.Cancel = Job, pick(g, []int{0, 0, 0, g.spread(1000)})
		}
	}
}

func (g *generator) fillMove(s *Step) {
	s.Path = g.sometimesDir(g.likely(g.taken))
	for s.To == "" || s.To == s.Path {
		s.To = g.anyFile()
		if !model.IsFile(s.Path) {
			s.To = path.Join(pick(g, model.Tops), pick(g, model.Subdirs))
		}
	}
	g.taken = append(g.taken, model.FilesAt(s.To)[0])
}

func (g *generator) chooseUser(s *Step) {
	s.User = pick(g, []int{1, 1, 2, 1 + g.IntN(users)})
	if (model.Within(s.Path, model.PrivateTop) || model.Within(s.To, model.PrivateTop)) && g.chance(0.8) {
		s.User = model.PrivateUser
	}
}

// IsUsers reports whether the step is a command of a user.
func (s Step) IsUsers() bool {
	return slices.Contains([]Op{Put, Pipe, Get, Cat, Sum, Verify, List, Open, Browse, Move, Remove, Undelete, Chmod, Mkdir}, s.Op)
}

// disturb gives a command its faults, and lets the next step overlap it.
func (g *generator) disturb(s *Step, kind kindOfStep) {
	if kind.calls == 0 {
		return
	}
	if g.chance(g.overlapping) {
		s.Overlap = g.spread(300 * kind.calls)
	}
	if s.Op == Put && g.killed > 0 && g.chance(g.killed) {
		at := 3 + g.IntN(3)
		if g.plan.Site.Indexed {
			at = 9 + g.IntN(8)
		}
		s.Faults = append(s.Faults, Fault{Kind: Crash, On: RowWrite, At: at})
	}
	if s.Op == Open && g.chance(0.7) { // a file stays open while much else happens
		s.Faults = append(s.Faults, Fault{Kind: Delay, At: 8 + g.IntN(8), For: 5 + g.IntN(40)})
	}
	for p := g.faulty; g.chance(p); p /= 3 {
		f := Fault{Kind: pick(g, g.faults), At: 1 + g.IntN(kind.calls)}
		switch roll := g.IntN(10); {
		case roll < 5 && kind.rowWrites > 1:
			f.On, f.At = RowWrite, 1+g.IntN(kind.rowWrites)
		case roll < 7 && kind.shardWrites > 1:
			f.On, f.At = ShardWrite, 1+g.IntN(kind.shardWrites)
		}
		if s.Via == Job {
			f.At *= 1 + g.IntN(3)
		}
		if f.Kind == Crash || f.Kind == Freeze || f.Kind == Delay {
			f.After = g.chance(0.3)
		}
		if f.Kind == Freeze || f.Kind == Delay || f.Kind == Cut || f.Kind == Late {
			f.For = g.spread(20)
		}
		s.Faults = append(s.Faults, f)
	}
}
