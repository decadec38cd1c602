package verdict

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Metrics count verdicts.
type Metrics struct {
	results *prometheus.CounterVec
	replays prometheus.Counter
}

// NewMetrics registers the metrics.
func NewMetrics(registerer prometheus.Registerer) *Metrics {
	factory := promauto.With(registerer)
	m := &Metrics{
		results: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "relayd_inbound_results_total",
			Help: "Received messages by the result of each method: serci, chain and dmarc.",
		}, []string{"method", "result"}),
		replays: factory.NewCounter(prometheus.CounterOpts{
			Name: "relayd_inbound_repeated_signatures_total",
			Help: "Received messages with a DKIM signature that was seen too often.",
		}),
	}
	// An alert on an increase needs the series before its first event.
	m.results.WithLabelValues("serci", "fail")
	m.results.WithLabelValues("chain", "fail")
	return m
}

func (m *Metrics) count(v Verdict, outcome Outcome) {
	for method, result := range map[string]string{
		"serci": string(v.serci), "chain": string(outcome.Chain.Status), "dmarc": string(outcome.DMARC.Result),
	} {
		if result != "" {
			m.results.WithLabelValues(method, result).Inc()
		}
	}
	if v.replay {
		m.replays.Inc()
	}
}
