package outbound

import (
	"context"

	"relayd/internal/outbound/shaping"
)

// Share divides the destinations' limits with the other nodes of a cluster. Call
// it every shaping.ExchangeInterval.
func (d *Deliverer) Share(ctx context.Context, exchange shaping.Exchange) error {
	return d.shaper.Share(ctx, exchange)
}
