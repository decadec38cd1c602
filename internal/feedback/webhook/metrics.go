package webhook

import (
	"context"
	"math"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Why an event was never sent.
const (
	droppedFull    = "full"
	droppedExpired = "expired"
	droppedNoURL   = "no-url"
	droppedStore   = "store"
)

type metrics struct {
	succeeded, failed prometheus.Counter
	dropped           *prometheus.CounterVec
}

func newMetrics(registerer prometheus.Registerer, store Store) metrics {
	factory := promauto.With(registerer)
	calls := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "relayd_webhook_calls_total", Help: "Calls to tenants' endpoints, by result: ok or failed.",
	}, []string{"result"})
	dropped := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "relayd_webhook_dropped_total", Help: "Events given up, by cause: full, expired, no-url or store.",
	}, []string{"cause"})
	for _, cause := range []string{droppedFull, droppedExpired, droppedNoURL, droppedStore} {
		dropped.WithLabelValues(cause)
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: "relayd_webhook_waiting", Help: "Events in the outbox."}, func() float64 {
		ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
		defer cancel()
		waiting, err := store.Len(ctx)
		if err != nil {
			return math.NaN()
		}
		return float64(waiting)
	})
	return metrics{succeeded: calls.WithLabelValues("ok"), failed: calls.WithLabelValues("failed"), dropped: dropped}
}

func (m metrics) countCall(err error) {
	if err == nil {
		m.succeeded.Inc()
	} else {
		m.failed.Inc()
	}
}
