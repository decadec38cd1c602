//go:build linux && soak

package soak

import (
	"flag"
	"testing"
)

var (
	kills = flag.Int("kills", 200, "how often TestSoakKilledUnderLoad kills the relay")
	seed  = flag.Uint64("seed", 1, "the seed of its mail and of its moments")
)

func TestSoakKilledUnderLoad(t *testing.T) { killRepeatedly(t, *kills, *seed) }
