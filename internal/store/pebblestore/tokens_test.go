package pebblestore

import (
	"testing"

	"relayd/internal/store/storetest"
)

func TestTokens(t *testing.T) { storetest.Tokens(t, openMemory(t).Tokens()) }
