package webhook

import "net/http"

var Sign = sign

func (o *Outbox) SetTransport(transport http.RoundTripper) { o.client.Transport = transport }
