// Package testkit holds what the tests of several packages need.
package testkit

import (
	"os"
	"path/filepath"
	"testing"
)

// Shared returns a path in the folder of outside test data that RELAYD_SHARED
// names, and skips the test without one.
func Shared(t testing.TB, path ...string) string {
	t.Helper()
	root := os.Getenv("RELAYD_SHARED")
	if root == "" {
		t.Skip("RELAYD_SHARED does not name the folder of outside test data")
	}
	return filepath.Join(append([]string{root}, path...)...)
}
