package catalog

import (
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/trailercache"
)

// CheckPass is the name of the pass through which checks share their work.
const CheckPass = "check"

// Passes returns the rows through which processes share work that must read everything.
func (c *Catalog) Passes() *pass.Store { return pass.New(c.rowStore()) }

// Trailers returns the cache through which rebuilds share what they have read.
func (c *Catalog) Trailers() *trailercache.Cache { return trailercache.New(c.rowStore()) }
