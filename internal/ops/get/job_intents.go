package get

import (
	"context"

	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// intentDigest returns the digest that identifies an intent.
//
// A step of a job can be stopped or taken over after it has put files in place, but before it has stored their receipts. The next
// step finds those files identical, and would count them as skipped. So a step first stores an intent for each file that it is
// about to put in place. An intent does not show that a file is correct. It only decides how the file is counted once it has been
// checked.

func intentDigest(local string, version catalog.Version) [16]byte {
	return digestOf(local, version, posix.Stat{})
}

// intendFiles stores the intents for a batch that is about to be published.
func (g *getter) intendFiles(tasks []*fileTask) error {
	if g.steps == nil {
		return nil
	}
	var intents []jobstore.Receipt
	for _, t := range tasks {
		if t.Done && t.Err == nil && (t.action == actCreate || t.action == actLink && !t.linkedAlready()) {
			intents = append(intents, t.receiptAs(intentDigest(t.Local, t.Entry.Version)))
		}
	}
	return g.job.Intend(intents)
}

// intendDir stores the intent to make a directory that takes its archived attributes only if it is new.
func (g *getter) intendDir(local string) error {
	if g.steps == nil {
		return nil
	}
	g.steps.mu.Lock()
	defer g.steps.mu.Unlock()
	return g.job.Intend([]jobstore.Receipt{{Digest: intentDigest(local, catalog.Version{})}})
}

// readIntents reads the intents of the job's earlier steps.
func (g *getter) readIntents(ctx context.Context) error {
	for page, err := range g.job.Intents(ctx) {
		if err == nil {
			err = g.steps.rememberAll(page.Receipts)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// intentFor returns an earlier step's intent to put a file in place, or nil.
func (js *jobState) intentFor(f tree.Planned) *jobstore.Receipt {
	if js == nil {
		return nil
	}
	return js.receiptBy(intentDigest(f.Local, f.Entry.Version))
}
