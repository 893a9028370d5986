package jobs

import (
	"cmp"
	"iter"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
)

// This file has the only copies of a transfer's options, into a job's order and out of it. A test fails for an option that
// does not make both trips.

func orderOfPut(opts put.Options, hashByDefault bool) *catalog.Order {
	o := orderOfSelection(opts.Selection)
	o.SHA256 = *cmp.Or(opts.SHA256, &hashByDefault)
	o.Force = opts.Force
	return o
}

func putOptionsOf(o *catalog.Order, sel selection.Selection, watch report.Watch) put.Options {
	return put.Options{
		Selection: sel,
		Watch:     watch,
		SHA256:    &o.SHA256,
		Force:     o.Force,
	}
}

func orderOfGet(opts get.Options) *catalog.Order {
	o := orderOfSelection(opts.Selection)
	o.Overwrite = opts.Overwrite
	o.Touch = opts.Touch
	o.LayoutXattrs = opts.LayoutXattrs
	o.NoXattrs = opts.NoXattrs
	o.NoRepair = opts.NoRepair
	return o
}

func getOptionsOf(o *catalog.Order, sel selection.Selection, watch report.Watch) get.Options {
	return get.Options{
		Selection:    sel,
		Watch:        watch,
		Overwrite:    o.Overwrite,
		Touch:        o.Touch,
		LayoutXattrs: o.LayoutXattrs,
		NoXattrs:     o.NoXattrs,
		NoRepair:     o.NoRepair,
	}
}

func orderOfSelection(sel selection.Selection) *catalog.Order {
	return &catalog.Order{Listed: sel.List != nil, AsName: sel.AsName, Parents: sel.Parents, Exclude: sel.Exclude}
}

// selectionOf takes the list of sources as an argument, since that is stored in rows of its own.
func selectionOf(o *catalog.Order, list iter.Seq2[string, error]) selection.Selection {
	sel := selection.Selection{AsName: o.AsName, Parents: o.Parents, Exclude: o.Exclude}
	if o.Listed {
		sel.List = list
	}
	return sel
}
