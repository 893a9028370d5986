package plan

import (
	"math/rand/v2"

	"nlda/internal/dev/simulation/model"
)

// addLocalChanges makes some puts of every other plan work on copies, or remove their files. It has random numbers of its own.
func (g *generator) addLocalChanges() {
	seed := g.plan.Site.Seed
	if g.Rand = rand.New(rand.NewPCG(seed, 19)); g.chance(0.5) {
		return
	}
	for i := range g.plan.Steps {
		s := &g.plan.Steps[i]
		if s.Op != Put {
			continue
		}
		s.Copy, s.Remove = s.N != s.ID && g.chance(0.5), g.chance(0.4)
		target := pick(g, s.Files)
		if !s.Remove || target.File.IsLink() || g.chance(0.3) {
			continue
		}
		// The new contents are longer, so that one write replaces all of the old ones.
		for target.File++; g.used[target.File]; {
			target.File += 1 + model.File(g.IntN(100))
		}
		g.used[target.File] = true
		s.Writer = Writer{target, pick(g, []Writing{InPlace, ByRename, Slowly}), g.IntN(pick(g, []int{100, 300, 1000}))}
	}
}
