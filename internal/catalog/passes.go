package catalog

import "nlda/internal/catalog/pass"

// Passes returns the rows through which processes share work that must read everything.
func (c *Catalog) Passes() *pass.Store { return pass.New(c.rowStore()) }
