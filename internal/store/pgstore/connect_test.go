package pgstore

import (
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"relayd/internal/dev/testkit"
)

// secretWord stands for each run of letters in a password. It shows where the
// password went, and spells no parameter that would have a file read.
const secretWord = "zq"

var letters = regexp.MustCompile(`[A-Za-z]+`)

func withoutOwnPasswords(t testing.TB) {
	for _, name := range []string{"PGPASSFILE", "PGSERVICEFILE"} {
		t.Setenv(name, filepath.Join(t.TempDir(), "none"))
	}
}

// checkPassword wants a password read back if it is escaped, and never where an error would name it.
func checkPassword(t *testing.T, shape string) {
	password := secretWord + letters.ReplaceAllString(shape, secretWord)
	escaped := url.URL{Scheme: "postgres", User: url.UserPassword("relayd", password), Host: "db.example", Path: "/mail"}
	if config, err := parseURL(escaped.String()); !strings.Contains(password, "\x00") && (err != nil || config.ConnConfig.Password != password) {
		t.Errorf("%s is not read back: %v", &escaped, err)
	}
	for _, text := range []string{
		"postgres://relayd:" + password + "@db.example/mail",
		"postgres://relayd:1" + password[len(secretWord):] + "@db.example/mail",
		"postgress://relayd:" + password + "@db.example/mail?sslmode=disable",
	} {
		config, err := parseURL(text)
		shown := fmt.Sprint(err)
		if err == nil {
			conn := config.ConnConfig
			shown = fmt.Sprint(conn.Host, conn.User, conn.Database, conn.RuntimeParams)
			for _, fallback := range conn.Fallbacks {
				shown += " " + fallback.Host
			}
		}
		if strings.Contains(shown, secretWord) {
			t.Errorf("%q shows its password in %q", text, shown)
		}
	}
}

func TestPasswordsStayOutOfErrors(t *testing.T) {
	withoutOwnPasswords(t)
	for shape := range testkit.Texts(100, "a", "1", "@", "@a", "/", "?a=", ",", ":", "%", "&", "#") {
		checkPassword(t, shape)
	}
}

func TestAnAtSignIsTakenWhereItBelongs(t *testing.T) {
	withoutOwnPasswords(t)
	for _, text := range []string{
		"postgres://db1.example,db2.example/mail?user=me@corp&password=a@b/c&role=mail@corp",
		"postgres://me%40corp:a%40b@db.example/mail?application_name=relayd@node/1&options=-crole%3Da@b/c",
		"postgres:///mail?host=db.example,/run/postgresql@17",
		"host=db.example user=me@corp password=a@b://c",
	} {
		if _, err := parseURL(text); err != nil {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func FuzzURL(f *testing.F) {
	withoutOwnPasswords(f)
	for _, shape := range []string{"", "%a", "@a", "@a/a", "@a,a", "@a?a=a", "/a?a=a", "=a"} {
		f.Add(shape)
	}
	f.Fuzz(checkPassword)
}
