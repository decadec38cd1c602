// Package outbound is the queue's deliverer. It routes each recipient, has
// each copy sealed for the server that was reached, sends it, and reports what
// became of it: to the queue, the operator and the sender.
package outbound

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"relayd/dnspolicy"
	"relayd/internal/config"
	"relayd/internal/envelope"
	"relayd/internal/outbound/nexthop"
	"relayd/internal/outbound/route"
	"relayd/internal/outbound/seal"
	"relayd/internal/outbound/shaping"
	"relayd/internal/trace"
	"relayd/message"
	"relayd/smtpclient"
)

// Sealer makes the copies of a message, as *seal.Sealer does.
type Sealer interface {
	Split(m seal.Message, hop seal.Hop, recipients []message.Address) [][]message.Address
	Sign(ctx context.Context, m seal.Message, hop seal.Hop, group []message.Address) (seal.Copy, error)
}

// Inbound is the side of relayd that takes mail in.
type Inbound interface {
	// SubmitBounce queues a notification from the null sender, and returns once it is synced.
	// One about a REQUIRETLS message has that option too (RFC 8689 section 5).
	SubmitBounce(ctx context.Context, to message.Address, requireTLS bool, content io.Reader) error
	// Settle judges a message whose envelope has Pending set, and updates env. An
	// error defers the message, and a reason quarantines it.
	Settle(ctx context.Context, id string, env *envelope.Envelope) (holdReason string, err error)
}

// Options are what a Deliverer keeps for its whole life. The first three are required.
type Options struct {
	Resolver *dnspolicy.Resolver
	Queue    shaping.Queue // such as *queue.Queue
	Inbound  Inbound

	// STS needs its Store at most. Its trust comes from the configuration.
	STS      dnspolicy.STSOptions
	Log      *slog.Logger
	Metrics  prometheus.Registerer
	Trace    func(trace.Event) // is given each recipient's outcome, and must not block
	Timeouts smtpclient.Timeouts
	Now      func() time.Time
	// Transcript is given each line of each dialogue, without credentials.
	Transcript func(remote string, sent bool, line string)
}

// Deliverer implements queue.Deliverer. It is safe for concurrent use.
type Deliverer struct {
	options   Options
	connector *nexthop.Connector
	shaper    *shaping.Shaper
	metrics   *metrics

	reconfiguring sync.Mutex
	current       atomic.Pointer[settings]
}

// settings are what one configuration makes. A delivery keeps those it began with.
type settings struct {
	config   *config.Config
	sealer   Sealer
	routes   *route.Table
	dialers  map[*route.Route]*nexthop.Dialer
	retry    []time.Duration
	verifier *verifier
}

// New returns a Deliverer, which must be closed.
func New(cfg *config.Config, sealer Sealer, options Options) (*Deliverer, error) {
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	if options.Now == nil {
		options.Now = time.Now
	}
	if options.Trace == nil {
		options.Trace = func(trace.Event) {}
	}
	d := &Deliverer{
		options: options,
		shaper:  shaping.New(options.Queue, options.Now),
		connector: nexthop.New(nexthop.Options{
			Resolver: options.Resolver, STS: options.STS, Timeouts: options.Timeouts,
			Log: options.Log, Now: options.Now, Transcript: options.Transcript,
		}),
	}
	if err := d.Reconfigure(cfg, sealer); err != nil {
		return nil, err
	}
	d.metrics = newMetrics(options.Metrics)
	return d, nil
}

// Reconfigure applies a new configuration, to queued mail too, and ends every
// pause, whose cause it may have mended. After an error the old one holds.
func (d *Deliverer) Reconfigure(cfg *config.Config, sealer Sealer) error {
	d.reconfiguring.Lock()
	defer d.reconfiguring.Unlock()
	routes := route.New(cfg)
	dialers, err := d.connector.Configure(cfg, routes.Routes())
	if err != nil {
		return err
	}
	next := &settings{config: cfg, sealer: sealer, routes: routes, dialers: dialers, verifier: newVerifier(d.options.Now, dialers)}
	for _, wait := range cfg.Delivery.Retry {
		next.retry = append(next.retry, time.Duration(wait))
	}
	d.current.Store(next)
	d.shaper.Resume("")
	return nil
}

func (s *settings) limits(r *route.Route) shaping.Limits {
	return shaping.Limits{Connections: r.Connections, Interval: time.Duration(r.Rate), Retry: s.retry}
}

// Capacity implements queue.Deliverer.
func (d *Deliverer) Capacity(destination string) (limit int, pausedUntil time.Time) {
	s := d.current.Load()
	return d.shaper.Capacity(destination, s.limits(s.routes.Find(destination)))
}

// Resume ends a destination's pause, or with "" every pause. It belongs with an
// operator's order to retry.
func (d *Deliverer) Resume(destination string) { d.shaper.Resume(destination) }

// Close ends the idle connections. Call it once the queue has stopped, and
// before closing the store of MTA-STS policies.
func (d *Deliverer) Close() {
	d.reconfiguring.Lock()
	defer d.reconfiguring.Unlock()
	d.connector.Close()
}
