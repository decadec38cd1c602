package console

import (
	"net/http"
	"strings"
	"time"

	"relayd/internal/admin/api"
)

const (
	signInPath      = "/sign-in"
	sessionLifetime = 12 * time.Hour
)

// The purposes of sealed values.
const (
	forSession = "session"
	forLink    = "link"
	forNotice  = "notice"
)

// SignInLink returns a path that signs in whoever opens it, as the token's holder,
// for as long as a session would last. It does not reveal the token.
func (c *Console) SignInLink(token string) string {
	return link(signInPath, "ticket", c.sealer.seal(forLink, token, sessionLifetime))
}

// identify checks the token anew on each request, so that a session ends with it.
func (v *visit) identify() error {
	scheme, credential, _ := strings.Cut(v.request.Header.Get("Authorization"), " ")
	token, ok := strings.TrimSpace(credential), strings.EqualFold(scheme, "Bearer")
	if !ok {
		credential = v.cookie(forSession)
		token, ok = v.console.sealer.open(forSession, credential)
		v.hasSession = ok
	}
	if !ok {
		return api.Unauthorized()
	}
	caller, err := v.console.options.Authenticate(v.ctx, token)
	if err != nil {
		return err
	}
	v.caller, v.client, v.formToken = caller, v.console.options.As(caller), v.console.sealer.tag("form "+credential)
	return nil
}

func (v *visit) signIn() error {
	r := v.request
	if r.Method != http.MethodPost {
		ticket := r.URL.Query().Get("ticket")
		if ticket == "" {
			return api.Unauthorized()
		}
		token, _ := v.console.sealer.open(forLink, ticket)
		return v.startSession(token, "This link no longer works.")
	}
	if v.console.origins.Check(r) != nil {
		return v.askForToken("The form came from another site. Sign in here instead.")
	}
	return v.startSession(strings.TrimSpace(r.PostFormValue("token")),
		"This token is wrong, has expired or was removed, or its tenant is suspended.")
}

func (v *visit) startSession(token, problem string) error {
	log := v.console.options.Log.With("client", v.request.RemoteAddr)
	caller, err := v.console.options.Authenticate(v.ctx, token)
	if hasStatus(err, http.StatusUnauthorized) {
		log.Warn("console: sign-in refused")
		return v.askForToken(problem)
	} else if err != nil {
		return err
	}
	log.Info("console: signed in", "by", caller.String())
	v.setCookie(forSession, token, sessionLifetime)
	return v.redirect(v.back())
}

func (v *visit) askForToken(problem string) error {
	v.Header().Set("WWW-Authenticate", `Bearer realm="relayd"`)
	return v.render(http.StatusUnauthorized, page{view: "sign-in", Title: "Sign in", Body: problem})
}

func (v *visit) signOut() error {
	v.setCookie(forSession, "", -time.Second)
	return v.redirect("/")
}

// cookieName differs between relays, since those on one host share a browser's
// cookies whatever their ports (RFC 6265 section 8.5).
func (c *Console) cookieName(purpose string) string {
	return "relayd_" + purpose + "_" + c.sealer.tag("cookie")[:8]
}

// cookie returns a cookie's sealed value, or "".
func (v *visit) cookie(purpose string) string {
	cookie, err := v.request.Cookie(v.console.cookieName(purpose))
	if err != nil {
		return ""
	}
	return cookie.Value
}

// setCookie removes the cookie if the lifetime is negative.
func (v *visit) setCookie(purpose, text string, lifetime time.Duration) {
	r := v.request
	cookie := &http.Cookie{
		Name: v.console.cookieName(purpose), Path: "/", MaxAge: int(lifetime / time.Second), HttpOnly: true,
		SameSite: http.SameSiteLaxMode, // so that a link in an alert opens its page; no GET changes anything
		Secure:   r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" || strings.HasPrefix(r.Header.Get("Origin"), "https:"),
	}
	if lifetime > 0 {
		cookie.Value = v.console.sealer.seal(purpose, text, lifetime)
	}
	http.SetCookie(v, cookie)
}
