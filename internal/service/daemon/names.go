package daemon

import (
	"nlda/fta"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

func (c *call) addInfo(info fta.Info) error {
	return c.add(&ftapb.Item{Item: &ftapb.Item_Info{Info: wire.FromInfo(info)}})
}

func (s *server) List(r *ftapb.ListRequest, stream ftapb.Archive_ListServer) error {
	return s.run(stream, classLight, func(c *call) error {
		return c.List(c.ctx, wire.ToNames(r.GetPaths()), wire.ToListOptions(r, c.watch), c.addInfo)
	})
}

func (s *server) ListTrash(r *ftapb.ListRequest, stream ftapb.Archive_ListTrashServer) error {
	return s.run(stream, classLight, func(c *call) error {
		return c.ListTrash(c.ctx, wire.ToNames(r.GetPaths()), wire.ToListOptions(r, c.watch), func(t fta.Trashed) error {
			return c.add(&ftapb.Item{Item: &ftapb.Item_Info{Info: wire.FromTrashed(t)}})
		})
	})
}

func (s *server) ListTerms(r *ftapb.PathsRequest, stream ftapb.Archive_ListTermsServer) error {
	return s.run(stream, classLight, func(c *call) error { return c.ListTerms(c.ctx, wire.ToNames(r.GetPaths()), c.watch, c.addInfo) })
}

func (s *server) Stat(r *ftapb.PathsRequest, stream ftapb.Archive_StatServer) error {
	return s.run(stream, classLight, func(c *call) error {
		for _, path := range r.GetPaths() {
			info, err := c.Stat(c.ctx, string(path))
			if err == nil {
				err = c.addInfo(info)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *server) Usage(r *ftapb.PathsRequest, stream ftapb.Archive_UsageServer) error {
	return s.run(stream, classLight, func(c *call) error {
		return c.Usage(c.ctx, wire.ToNames(r.GetPaths()), c.watch, func(u fta.Usage) error {
			return c.add(&ftapb.Item{Item: &ftapb.Item_Usage{Usage: wire.FromUsage(u)}})
		})
	})
}

func (c *call) addStatus(status fta.Status, err error) error {
	if err != nil {
		return err
	}
	return c.add(&ftapb.Item{Item: &ftapb.Item_Status{Status: wire.FromStatus(status)}})
}

func (s *server) Status(_ *ftapb.Nothing, stream ftapb.Archive_StatusServer) error {
	return s.run(stream, classLight, func(c *call) error { return c.addStatus(c.Status(c.ctx)) })
}

func (s *server) FreshStatus(_ *ftapb.Nothing, stream ftapb.Archive_FreshStatusServer) error {
	return s.run(stream, classLight, func(c *call) error { return c.addStatus(c.FreshStatus(c.ctx)) })
}

func (s *server) Mkdir(r *ftapb.PathsRequest, stream ftapb.Archive_MkdirServer) error {
	return s.run(stream, classLight, func(c *call) error { return c.Mkdir(c.ctx, wire.ToNames(r.GetPaths())...) })
}

func (s *server) Move(r *ftapb.MoveRequest, stream ftapb.Archive_MoveServer) error {
	return s.run(stream, classLight, func(c *call) error {
		opts := wire.ToMoveOptions(r, c.watch)
		return c.summarise(c.Move(c.ctx, wire.ToNames(r.GetPaths()), string(r.GetDest()), opts))
	})
}

func (s *server) Remove(r *ftapb.RemoveRequest, stream ftapb.Archive_RemoveServer) error {
	return s.run(stream, classLight, func(c *call) error {
		opts := wire.ToRemoveOptions(r, c.watch)
		return c.summarise(c.Remove(c.ctx, wire.ToNames(r.GetPaths()), opts))
	})
}

func (s *server) Undelete(r *ftapb.UndeleteRequest, stream ftapb.Archive_UndeleteServer) error {
	return s.run(stream, classLight, func(c *call) error {
		opts := wire.ToUndeleteOptions(r, c.watch)
		return c.summarise(c.Undelete(c.ctx, wire.ToNames(r.GetPaths()), opts))
	})
}

func (s *server) Chmod(r *ftapb.ChmodRequest, stream ftapb.Archive_ChmodServer) error {
	return s.run(stream, classLight, func(c *call) error {
		opts := wire.ToChmodOptions(r, c.watch)
		return c.summarise(c.Chmod(c.ctx, string(r.GetMode()), wire.ToNames(r.GetPaths()), opts))
	})
}

func (s *server) Chown(r *ftapb.ChownRequest, stream ftapb.Archive_ChownServer) error {
	return s.run(stream, classLight, func(c *call) error {
		opts := wire.ToChownOptions(r, c.watch)
		return c.summarise(c.Chown(c.ctx, fta.Owner{UID: r.Uid, GID: r.Gid}, wire.ToNames(r.GetPaths()), opts))
	})
}
