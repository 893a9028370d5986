package daemon

import (
	"nlda/fta"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

func (c *call) addRepaired(done fta.Repaired) {
	_ = c.add(&ftapb.Item{Item: &ftapb.Item_Repaired{Repaired: wire.FromRepaired(done)}}) // it fails only if the call has been stopped
}

func (c *call) finishRepair(summary fta.RepairSummary, err error) error {
	return c.finish(&ftapb.Item{Item: &ftapb.Item_RepairSummary{RepairSummary: wire.FromRepairSummary(summary)}}, err)
}

func (s *server) Repair(r *ftapb.RepairRequest, stream ftapb.Archive_RepairServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		opts := wire.ToRepairOptions(r, c.watch)
		opts.OnStripe = c.addRepaired
		return c.finishRepair(c.Repair(c.ctx, opts))
	})
}

func (s *server) DrainDisks(r *ftapb.DisksRequest, stream ftapb.Archive_DrainDisksServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		opts := wire.ToDrainOptions(r, c.watch)
		opts.OnStripe = c.addRepaired
		return c.finishRepair(c.DrainDisks(c.ctx, wire.ToNames(r.GetDisks()), opts))
	})
}

func (s *server) ReturnDisks(r *ftapb.DisksRequest, stream ftapb.Archive_ReturnDisksServer) error {
	return s.run(stream, classAdmin, func(c *call) error { return c.ReturnDisks(c.ctx, wire.ToNames(r.GetDisks())) })
}

func (c *call) finishStopCheck(check fta.StopCheck, err error) error {
	return c.finish(&ftapb.Item{Item: &ftapb.Item_StopCheck{StopCheck: wire.FromStopCheck(check)}}, err)
}

func (s *server) CheckStop(r *ftapb.OutageRequest, stream ftapb.Archive_CheckStopServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		disks, _ := wire.ToOutage(r)
		return c.finishStopCheck(c.CheckStop(c.ctx, disks))
	})
}

func (s *server) BeginOutage(r *ftapb.OutageRequest, stream ftapb.Archive_BeginOutageServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		disks, opts := wire.ToOutage(r)
		return c.finishStopCheck(c.BeginOutage(c.ctx, disks, opts))
	})
}

func (s *server) EndOutage(r *ftapb.OutageRequest, stream ftapb.Archive_EndOutageServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		disks, opts := wire.ToOutage(r)
		return c.EndOutage(c.ctx, disks, opts.Force)
	})
}

func (s *server) Scrub(r *ftapb.ScrubRequest, stream ftapb.Archive_ScrubServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		summary, err := c.Scrub(c.ctx, wire.ToScrubOptions(r, c.watch))
		return c.finish(&ftapb.Item{Item: &ftapb.Item_ScrubSummary{ScrubSummary: wire.FromScrubSummary(summary)}}, err)
	})
}

func (s *server) Collect(r *ftapb.CollectRequest, stream ftapb.Archive_CollectServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		summary, err := c.Collect(c.ctx, wire.ToCollectOptions(r, c.watch))
		return c.finish(&ftapb.Item{Item: &ftapb.Item_CollectSummary{CollectSummary: wire.FromCollectSummary(summary)}}, err)
	})
}

func (s *server) Snapshot(_ *ftapb.Nothing, stream ftapb.Archive_SnapshotServer) error {
	return s.run(stream, classAdmin, func(c *call) error { return c.Snapshot(c.ctx) })
}

func (s *server) Check(_ *ftapb.Nothing, stream ftapb.Archive_CheckServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		summary, err := c.Check(c.ctx, c.watch)
		return c.finish(&ftapb.Item{Item: &ftapb.Item_CheckSummary{CheckSummary: wire.FromCheckSummary(summary)}}, err)
	})
}

func (s *server) RestartCheck(_ *ftapb.Nothing, stream ftapb.Archive_RestartCheckServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		summary, err := c.RestartCheck(c.ctx, c.watch)
		return c.finish(&ftapb.Item{Item: &ftapb.Item_CheckSummary{CheckSummary: wire.FromCheckSummary(summary)}}, err)
	})
}

func (s *server) MendCatalog(_ *ftapb.Nothing, stream ftapb.Archive_MendCatalogServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		summary, err := c.MendCatalog(c.ctx, c.watch)
		return c.finish(&ftapb.Item{Item: &ftapb.Item_MendSummary{MendSummary: wire.FromMendSummary(summary)}}, err)
	})
}

func (s *server) SetTerms(r *ftapb.SetTermsRequest, stream ftapb.Archive_SetTermsServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		terms, err := c.SetTerms(c.ctx, string(r.GetPath()), func(t *fta.Terms) { wire.ApplyTerms(r, t) })
		return c.finish(&ftapb.Item{Item: &ftapb.Item_Terms{Terms: wire.FromTerms(terms)}}, err)
	})
}

func (s *server) ListKeys(_ *ftapb.Nothing, stream ftapb.Archive_ListKeysServer) error {
	return s.run(stream, classAdmin, func(c *call) error {
		keys, err := c.Keys(c.ctx)
		for i := 0; err == nil && i < len(keys); i++ {
			err = c.add(&ftapb.Item{Item: &ftapb.Item_Key{Key: wire.FromKey(keys[i])}})
		}
		return err
	})
}
