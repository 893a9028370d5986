package daemon

import (
	"errors"
	"io"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// input reads the names or data that the client sends after the start of a transfer.
type input struct {
	*call
	from ftapb.Archive_TransferServer
	rest []byte
}

// next returns the next names or data, and io.EOF only if the client has said that there are no more.
func (in *input) next() (*ftapb.TransferRequest, error) {
	got := make(chan *ftapb.TransferRequest, 1)
	err := in.await(in.ctx, func() error {
		m, err := in.from.Recv()
		got <- m
		return err
	})
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the client has hung up before the end")
	} else if err != nil {
		return nil, err
	}
	m := <-got
	if end := m.GetEnd(); len(end.GetError()) > 0 {
		return nil, errors.New(string(end.GetError()))
	} else if end != nil {
		return nil, io.EOF
	}
	return m, nil
}

var errMisplaced = fault.Errorf(fault.Invalid, "a transfer has a message that its start did not announce")

func (in *input) Read(buf []byte) (int, error) {
	for len(in.rest) == 0 {
		m, err := in.next()
		if err != nil {
			return 0, err
		} else if _, is := m.GetPart().(*ftapb.TransferRequest_Data); !is {
			return 0, errMisplaced
		}
		in.rest = m.GetData()
	}
	n := copy(buf, in.rest)
	in.rest = in.rest[n:]
	return n, nil
}

func (in *input) names(yield func(string, error) bool) {
	for {
		m, err := in.next()
		if err == nil && m.GetNames() == nil {
			err = errMisplaced
		}
		if err != nil {
			if !errors.Is(err, io.EOF) {
				yield("", err)
			}
			return
		}
		for _, name := range m.GetNames().GetNames() {
			if !yield(string(name), nil) {
				return
			}
		}
	}
}

func (s *server) Transfer(stream ftapb.Archive_TransferServer) error {
	first, err := stream.Recv()
	start := first.GetStart()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	} else if start.GetKind() == nil {
		return fault.Errorf(fault.Invalid, "a transfer begins with a start, which says of what kind it is")
	}
	class := classTransfer
	if start.GetSubmit() != nil {
		class = classLight
	}
	return s.runOn(localPathsOf(start), stream, class, func(c *call) error {
		if err := c.expect(start.GetSightings()...); err != nil {
			return err
		}
		archive := c.Archive
		if command := start.GetCommand(); len(command) > 0 && start.GetSubmit() == nil {
			var err error
			if archive, err = c.WithAttempt(c.ctx, command, start.GetAttempt()); err != nil {
				return err
			}
		}
		return (&input{call: c, from: stream}).transfer(archive, start)
	})
}

func (in *input) transfer(archive *fta.Archive, start *ftapb.TransferStart) error {
	t := wire.ToTransfer(start, in.names, in.watch)
	switch submit, piped := start.GetSubmit(), start.GetPut().GetPiped(); {
	case piped && (submit != nil || start.GetListed() || len(t.Sources) > 0):
		return fault.Errorf(fault.Invalid, "a pipe goes alone, and cannot be a job")
	case piped:
		return in.summarise(archive.PutStream(in.ctx, in, t.Dest, *t.Put))
	case start.GetVerify() != nil && submit == nil:
		opts := wire.ToVerifyOptions(start.GetVerify(), in.watch)
		if start.GetListed() {
			opts.List = in.names
		}
		return in.summarise(archive.Verify(in.ctx, wire.ToNames(start.GetVerify().GetPaths()), opts))
	case submit != nil:
		job, err := archive.Submit(in.ctx, t, wire.ToSubmitOptions(submit))
		if err == nil {
			in.audit.note("outcome", &ftapb.Job{Id: job.ID})
		}
		return in.addJob(job, err)
	case t.Put != nil:
		return in.summarise(archive.Put(in.ctx, t.Sources, t.Dest, *t.Put))
	case t.Get != nil:
		return in.summarise(archive.Get(in.ctx, t.Sources, t.Dest, *t.Get))
	}
	return in.summarise(archive.Sum(in.ctx, t.Sources, wire.ToSumOptions(start, in.names, in.watch), func(sum fta.Sum) error {
		return in.add(&ftapb.Item{Item: &ftapb.Item_Sum{Sum: wire.FromSum(sum)}})
	}))
}

func (s *server) Cat(r *ftapb.CatRequest, stream ftapb.Archive_CatServer) error {
	return s.run(stream, classTransfer, func(c *call) error {
		opts := wire.ToCatOptions(r, c.watch)
		return c.summarise(c.Cat(c.ctx, c, wire.ToNames(r.GetPaths()), opts))
	})
}

func (s *server) Verify(r *ftapb.VerifyRequest, stream ftapb.Archive_VerifyServer) error {
	return s.runOn(localPaths(r.GetSightings(), r.GetAgainst()), stream, classTransfer, func(c *call) error {
		if err := c.expect(r.GetSightings()...); err != nil {
			return err
		}
		opts := wire.ToVerifyOptions(r, c.watch)
		return c.summarise(c.Verify(c.ctx, wire.ToNames(r.GetPaths()), opts))
	})
}

func (c *call) addJob(job fta.Job, err error) error {
	if err != nil {
		return err
	}
	return c.add(&ftapb.Item{Item: &ftapb.Item_Job{Job: wire.FromJob(job)}})
}

func (s *server) ListJobs(_ *ftapb.Nothing, stream ftapb.Archive_ListJobsServer) error {
	return s.run(stream, classLight, func(c *call) error {
		return c.Jobs(c.ctx, func(job fta.Job) error { return c.addJob(job, nil) })
	})
}

func (s *server) ShowJob(r *ftapb.JobRequest, stream ftapb.Archive_ShowJobServer) error {
	return s.run(stream, classLight, func(c *call) error { return c.addJob(c.Job(c.ctx, string(r.GetId()))) })
}

func (s *server) WaitJob(r *ftapb.JobRequest, stream ftapb.Archive_WaitJobServer) error {
	return s.run(stream, classWait, func(c *call) error {
		return c.addJob(c.WaitJob(c.ctx, string(r.GetId()), wire.ToWaitOptions(r, c.watch)))
	})
}

func (s *server) CancelJob(r *ftapb.JobRequest, stream ftapb.Archive_CancelJobServer) error {
	return s.run(stream, classWait, func(c *call) error { return c.CancelJob(c.ctx, string(r.GetId())) })
}
