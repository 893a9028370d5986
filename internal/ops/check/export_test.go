package check

import "testing"

// NameNothing makes every unit find too much to name, until a test ends that is not parallel.
func NameNothing(t *testing.T) {
	troubled, unclaimed := maxTroubled, maxUnclaimed
	maxTroubled, maxUnclaimed = 0, 0
	t.Cleanup(func() { maxTroubled, maxUnclaimed = troubled, unclaimed })
}
