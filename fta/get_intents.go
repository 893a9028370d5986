package fta

import (
	"context"

	"nlda/internal/catalog"
	"nlda/internal/host/posix"
)

// A step of a job can be stopped or taken over after it has put files in place, and before it has stored their receipts. The next
// step finds those files identical, and would count them as skipped. So a step first stores what it intends to put in place.
// An intent vouches for nothing: it only decides how a file is counted once it has been found right.

func intentDigest(local string, version catalog.Version) [16]byte {
	return digestOf(local, version, posix.Stat{})
}

// intendFiles stores the intents for a batch that is about to be published.
func (g *getter) intendFiles(tasks []*getTask) error {
	if g.gang == nil {
		return nil
	}
	var intents []catalog.Receipt
	for _, t := range tasks {
		if t.done && t.err == nil && (t.action == actCreate || t.action == actLink && !t.linkedAlready()) {
			intents = append(intents, t.receiptAs(intentDigest(t.local, t.entry.Version)))
		}
	}
	return g.step.intend(intents)
}

// intendDir stores the intent to make a directory that takes its archived attributes only if it is new.
func (g *getter) intendDir(local string) error {
	if g.gang == nil {
		return nil
	}
	return g.step.intend([]catalog.Receipt{{Digest: intentDigest(local, catalog.Version{})}})
}

// intend takes no context, since a step that is being stopped still publishes what it has.
func (s *step) intend(intents []catalog.Receipt) error {
	if len(intents) == 0 {
		return nil
	}
	s.intentPages++
	return s.catalog.AddIntents(context.Background(), s.id, s.claim, s.intentPages, &catalog.Intents{Receipts: intents})
}

// readIntents learns what the job's earlier steps were about to put in place.
func (g *getter) readIntents(ctx context.Context) error {
	for page, err := range g.step.catalog.Intents(ctx, g.step.job) {
		if err == nil {
			err = g.gang.rememberAll(page.Receipts)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// intentFor returns an earlier step's intent to put a file in place, or nil.
func (g *getGang) intentFor(f planned) *catalog.Receipt {
	if g == nil {
		return nil
	}
	return g.receiptBy(intentDigest(f.local, f.entry.Version))
}
