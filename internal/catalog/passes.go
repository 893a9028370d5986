package catalog

import "nlda/internal/catalog/pass"

// CheckPass is the name of the pass through which checks share their work.
const CheckPass = "check"

// Passes returns the rows through which processes share work that must read everything.
func (c *Catalog) Passes() *pass.Store { return pass.New(c.rowStore()) }
