package plan

import "slices"

// Shrink returns a plan that is as short and as plain as it can find, and for which fails is still true.
// lastStep is the ID of the latest step that had begun when p failed.
func Shrink(p Plan, lastStep int, fails func(Plan) bool) Plan {
	try := func(q Plan) bool {
		if !fails(q) {
			return false
		}
		p = q
		return true
	}
	if i := slices.IndexFunc(p.Steps, func(s Step) bool { return s.ID > lastStep }); i >= 0 {
		try(Plan{p.Site, p.Steps[:i]})
	}
	// Whole kinds of step go first, since most of them usually play no part, and each later try is then quicker.
	for _, kind := range slices.Backward(kindsOfStep) {
		q := p
		for i, s := range slices.Backward(p.Steps) {
			if s.Op == kind.op {
				q = q.without(i, i+1, true)
			}
		}
		if len(q.Steps) < len(p.Steps) {
			try(q)
		}
	}
	for shrunk := true; shrunk; {
		shrunk = false
		for size := max(1, len(p.Steps)/2); size > 0; size /= 2 {
			for end := len(p.Steps); end >= size; end -= size {
				shrunk = try(p.without(end-size, end, true)) || p.hasLastingFault() && try(p.without(end-size, end, false)) || shrunk
			}
		}
		for i := range p.Steps {
			for _, simplify := range plainerSteps {
				q := Plan{p.Site, slices.Clone(p.Steps)}
				shrunk = simplify(&q.Steps[i]) && try(q) || shrunk
			}
		}
		for _, simplify := range plainerSites {
			q := p
			simplify(&q.Site)
			shrunk = q.Site != p.Site && try(q) || shrunk
		}
	}
	return p
}

func (p Plan) hasLastingFault() bool {
	return slices.ContainsFunc(p.Steps, func(s Step) bool { return slices.ContainsFunc(s.Faults, func(f Fault) bool { return f.For > 0 }) })
}

// without returns the plan without some steps. With adjust, the faults that last end at the same steps as before.
func (p Plan) without(from, to int, adjust bool) Plan {
	steps := slices.Concat(p.Steps[:from], p.Steps[to:])
	for i := 0; adjust && i < from; i++ {
		steps[i].Faults = slices.Clone(steps[i].Faults)
		for j, f := range steps[i].Faults {
			if over := i + 1 + f.For; over > from {
				steps[i].Faults[j].For -= min(over, to) - from
			}
		}
	}
	return Plan{p.Site, steps}
}

// plainerSteps each make a step plainer, and report whether they could.
var plainerSteps = []func(*Step) bool{
	func(s *Step) bool { return dropOne(&s.Faults, 0, 0) },
	func(s *Step) bool { return dropOne(&s.Faults, 1, 0) },
	func(s *Step) bool { return reset(&s.Overlap) },
	func(s *Step) bool { return reset(&s.Writer) },
	func(s *Step) bool { return s.Writer == Writer{} && reset(&s.Remove) },
	func(s *Step) bool { return reset(&s.Copy) },
	func(s *Step) bool { return reset(&s.Cancel) },
	func(s *Step) bool { return reset(&s.Via) },
	func(s *Step) bool { return reset(&s.Host) },
	func(s *Step) bool { return dropOne(&s.Files, 0, 1) },
	func(s *Step) bool { return dropOne(&s.Files, 1, 1) },
}

var plainerSites = []func(*Site){
	func(s *Site) { s.Daemons = 0 },
	func(s *Site) { s.Hedge = false },
	func(s *Site) { s.SHA256 = false },
	func(s *Site) { s.Large = false },
	func(s *Site) { s.PageRows = 1000 },
	func(s *Site) { s.SplitRows = 100_000 },
	func(s *Site) { s.SmallArchive = 0 },
}

func reset[T int | bool | Via | Writer](field *T) bool {
	var zero T
	was := *field
	*field = zero
	return was != zero
}

// dropOne takes an item out of a list, if that leaves at least so many.
func dropOne[T Fault | Local](list *[]T, i, least int) bool {
	if i >= len(*list) || len(*list) <= least {
		return false
	}
	*list = slices.Concat((*list)[:i], (*list)[i+1:])
	return true
}
