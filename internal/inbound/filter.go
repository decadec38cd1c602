package inbound

import (
	"cmp"
	"context"
	"io"

	"relayd/internal/milter"
	"relayd/internal/trace"
	"relayd/message"
)

// filter shows the message to the milters, and does what they ask.
func (r *reception) filter(ctx context.Context) error {
	if len(r.config.Milters) == 0 {
		return nil
	}
	peer := r.session.peer
	var result milter.Result
	filtered, err := r.write(nil, func(newBody io.Writer) (header message.Header, err error) {
		result, err = r.filters.Run(ctx, milter.Message{
			Client: peer.Addr, Hello: peer.Hello, TLS: peer.TLS, Login: r.client.credential.Login, QueueID: r.id,
			From: r.sender, Recipients: r.addresses(), Header: r.Header,
			Body: func() io.Reader { return r.body.Reader() },
		}, newBody)
		return result.Header, err
	})
	if err != nil {
		return err
	}
	if result.BodyReplaced {
		r.become(filtered)
	} else {
		filtered.close()
	}
	// One reply must serve all recipients, and a bounce for some might be backscatter.
	if len(result.Refused) > 0 {
		first := result.Refused[0]
		return message.Faultf(first.Fault.Code, first.Fault.Status, "Sent to nobody, because <%s> was refused: %s", first.Recipient, first.Fault.Text)
	}
	if r.discard = result.Discard || len(result.Recipients) == 0; r.discard {
		return nil
	}
	r.Header, r.sender = result.Header, r.directory.Complete(result.From)
	r.quarantine = cmp.Or(r.quarantine, result.Quarantine)
	return r.readdress(result.Recipients)
}

func (r *reception) reportDiscard() {
	event := r.event
	event.QueueID, event.Kind, event.Sender, event.Recipients = r.id, trace.Rejected, r.sender, r.addresses()
	event.Reply = "discarded by a content filter"
	r.Record(event)
	r.Log.Info(event.Reply, "queue_id", r.id, "client", event.Remote, "from", r.sender)
}
