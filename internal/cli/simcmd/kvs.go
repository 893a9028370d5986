package simcmd

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/sim"
	"nlda/internal/sim/kvs"
	"nlda/internal/sim/plot"
)

// KVS is the result of `fta sim kvs`.
type KVS struct {
	result            kvs.Result
	Servers           int             `json:"servers"`
	Topology          kvs.Topology    `json:"topology"`
	Copies            int             `json:"copies"`
	Consistency       kvs.Consistency `json:"consistency"`
	Clients           int             `json:"clients"`
	Seed              uint64          `json:"seed"`
	Requests          int             `json:"requests"`
	FailedRequests    int             `json:"failed_requests"`
	Failures          int             `json:"failures"`
	Seconds           float64         `json:"seconds"`
	RequestsPerSecond float64         `json:"requests_per_second"`
	Efficiency        float64         `json:"efficiency"`
	Latency           jsonLatency     `json:"latency_seconds"`
	Messages          jsonMessages    `json:"messages"`
}

type jsonLatency struct {
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

type jsonMessages struct {
	Request     int64 `json:"request"`
	Failure     int64 `json:"failure"`
	Consistency int64 `json:"consistency"`
}

func simKVSCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "kvs",
		Short: "Give the throughput, latency and messages of a key-value service",
		Long: `Kvs follows each message through the queues of a key-value service, whose clients read and write random keys. The
defaults are the machine of Wang and others (SC 2013). "fta sim catalog" runs the archive's own workload on this model.`,
		Example: `  fta sim kvs --servers 256 --topology chord
  fta sim kvs --servers 64 --copies 3 --consistency eventual --failure-rate 2`,
	}
	u := kvs.Uniform{Service: kvs.Service{Network: kvs.PublishedNetwork, RetryTime: 10_000 * sim.Microsecond}, RequestTime: 500 * sim.Microsecond, MessageSize: 10_000}
	flags := cmd.Flags()
	flags.IntVar(&u.Servers, "servers", 1024, "`N` servers, each with clients of its own; for single, 1 unless it is given")
	flags.StringVar((*string)(&u.Topology), "topology", string(kvs.Full), fmt.Sprintf("the `NAME` of the way to a key's server, from %v", kvs.Topologies))
	flags.BoolVar(&u.ClientSelection, "client-selection", false, "in a full topology, clients send straight to the key's server")
	flags.IntVar(&u.Copies, "copies", 1, "`N` copies of each key")
	flags.StringVar((*string)(&u.Consistency), "consistency", string(kvs.Strong), "the `KIND` of consistency: strong or eventual")
	flags.IntVar(&u.ReadQuorum, "read-quorum", 0, "an eventual read waits for `N` copies (default: a majority)")
	flags.IntVar(&u.WriteQuorum, "write-quorum", 0, "an eventual write waits for `N` copies (default: a majority)")
	flags.IntVar(&u.ClientsPerServer, "clients-per-server", 1024, "`N` clients for each server")
	flags.IntVar(&u.RequestsPerClient, "requests", 10, "each client makes `N` requests")
	flags.Float64Var(&u.FailureRate, "failure-rate", 0, "`N` times a second, a random server fails or returns")
	flags.Var(&u.RetryTime, "retry-time", "how long after its request is lost a client tries again")
	flags.Var(&u.RequestTime, "request-time", "how long a server takes to do a request")
	flags.Var(&u.MessageSize, "message-size", "size of a message")
	flags.Lookup("message-size").DefValue = volume(float64(u.MessageSize))
	networkFlags(cmd, &u.Network)
	flags.BoolVar(&u.HoldSender, "hold-sender", false, "a sender's queue waits for the latency too")
	seedFlag(cmd, &u.Seed)
	return simulator(a, cmd, func(ctx context.Context) (simReport, error) {
		if err := notZero(cmd, "read-quorum", "write-quorum"); err != nil {
			return nil, err
		}
		if u.Topology == kvs.Single && !flags.Changed("servers") {
			u.Servers = 1
		}
		r, err := u.Run(ctx)
		return KVS{
			result: r, Servers: u.Servers, Topology: u.Topology, Copies: u.Copies, Consistency: u.Consistency, Clients: r.Clients, Seed: u.Seed,
			Requests: r.Answered + r.Failed, FailedRequests: r.Failed, Failures: r.Failures,
			Seconds: r.Seconds, RequestsPerSecond: float64(r.Answered) / r.Seconds, Efficiency: r.Efficiency,
			Latency: jsonLatency{r.Latency(0.5), r.Latency(0.9), r.Latency(0.99), r.Latency(1)}, Messages: jsonMessages(r.Messages),
		}, err
	})
}

// networkFlags adds the costs of a message.
func networkFlags(cmd *cobra.Command, n *kvs.Network) {
	flags := cmd.Flags()
	flags.Var(&n.Bandwidth, "network-bandwidth", "how much a link carries in a second")
	flags.Lookup("network-bandwidth").DefValue = volume(float64(n.Bandwidth))
	flags.Var(&n.Latency, "latency", "how long a message is on its way")
	flags.Var(&n.Pack, "pack-time", "how long a sender takes to pack a message")
	flags.Var(&n.Unpack, "unpack-time", "how long a receiver takes to unpack it")
}

func (r KVS) title() string {
	servers, copies := display.Count(int64(r.Servers), "server", "servers"), "1 copy"
	if r.Topology == kvs.Single {
		servers = "1 server"
	}
	if r.Copies > 1 {
		copies = fmt.Sprintf("%d copies with %s consistency", r.Copies, r.Consistency)
	}
	return fmt.Sprintf("%s and %s in the %s topology, and %s", display.Count(int64(r.Clients), "client", "clients"), servers, r.Topology, copies)
}

func (r KVS) print(a *app.App) {
	fmt.Fprintf(a.Out, "%s.\n\n", r.title())
	l, m := r.Latency, r.Messages
	rows := []string{
		fmt.Sprintf("throughput\t%s requests a second, for %s", figure(r.RequestsPerSecond), lapse(r.Seconds)),
		fmt.Sprintf("efficiency\t%s%%", figure(100*r.Efficiency)),
		fmt.Sprintf("latency\t%s for half, %s for 90%%, %s for 99%%, at most %s", lapse(l.P50), lapse(l.P90), lapse(l.P99), lapse(l.Max)),
		fmt.Sprintf("messages\t%s for requests, %s for failures, %s for consistency", humanize.Comma(m.Request), humanize.Comma(m.Failure), humanize.Comma(m.Consistency)),
	}
	if r.Failures > 0 {
		rows = append(rows, fmt.Sprintf("failures\t%d, with the returns. %s reached no copy", r.Failures, display.Count(int64(r.FailedRequests), "request", "requests")))
	}
	printColumns(a, rows)
}

func (r KVS) plot() plot.Chart {
	line := plot.Line{Name: string(r.Topology)}
	for percent := 1.0; percent <= 100; percent++ {
		line.Add(1e3*r.result.Latency(percent/100), percent)
	}
	return plot.Chart{Title: r.title(), X: plot.Axis{Label: "milliseconds"}, Y: plot.Axis{Label: "% of requests answered"}, Lines: []plot.Line{line}}
}
