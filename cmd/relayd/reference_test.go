package main

import (
	"testing"

	"relayd/internal/dev/reference"
)

func TestReference(t *testing.T) {
	reference.Check(t, "../../docs/commands.md", reference.Commands(new(app).rootCommand()))
	reference.Check(t, "../../packaging/relayd.1", reference.ManPage(new(app).rootCommand()))
	settings, err := reference.Settings("../../internal/config")
	if err != nil {
		t.Fatal(err)
	}
	reference.Check(t, "../../docs/configuration.md", settings)
}
