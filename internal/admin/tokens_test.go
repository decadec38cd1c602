package admin_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"relayd/internal/admin"
	"relayd/internal/admin/api"
	"relayd/internal/admin/apitoken"
)

func TestTokenLife(t *testing.T) {
	r, ctx := newMailRelay(t), t.Context()
	operator := operate(r, admin.AddToken{Name: "ci", Expires: time.Now().Add(time.Hour)}).Secret
	red := operate(r, admin.AddToken{Name: "app", Tenant: "red"}).Secret
	expired, err := r.tokens.Issue(ctx, apitoken.Token{Name: "old", Expires: time.Now().Add(-time.Second)})
	r.check(err)
	expect := func(what, secret string, want api.Caller) {
		t.Helper()
		if got, err := r.tokens.Authenticate(ctx, secret); got != want || (httpStatus(nil, err) == 401) != (want == api.Caller{}) {
			t.Errorf("%s: got %v, %v", what, got, err)
		}
	}
	expect("an operator's", operator, api.TokenHolder("ci", ""))
	expect("a tenant's", red, api.TokenHolder("app", "red"))
	expect("an expired one", expired, api.Caller{})
	expect("none", "", api.Caller{})
	expect("a part", operator[:len(operator)-1], api.Caller{})
	if kept := fmt.Sprint(operate(r, admin.ListTokens{})) + r.log.String(); strings.Contains(kept, red) || !strings.Contains(kept, "app red") {
		t.Errorf("the list and the log have %s", kept)
	}

	r.suspended = "red"
	expect("a suspended tenant's", red, api.Caller{})
	operate(r, admin.RemoveToken{Name: "ci"})
	expect("a removed one", operator, api.Caller{})
	got := [...]int{
		httpStatus(api.Call(ctx, r.owner, admin.AddToken{Name: "app"})),
		httpStatus(api.Call(ctx, r.owner, admin.AddToken{Name: "new", Tenant: "green"})),
		httpStatus(api.Call(ctx, r.owner, admin.RemoveToken{Name: "ci"})),
	}
	if got != [...]int{409, 404, 404} {
		t.Errorf("a taken name, an unknown tenant and an unknown token: got %v", got)
	}
}
