package testkit

import (
	"iter"
	"math/rand/v2"
	"strings"
)

// Texts yields count texts of up to six pieces each, the same ones on every run.
func Texts(count int, pieces ...string) iter.Seq[string] {
	return func(yield func(string) bool) {
		random := rand.New(rand.NewPCG(1, 2))
		for range count {
			var text strings.Builder
			for range 1 + random.IntN(6) {
				text.WriteString(pieces[random.IntN(len(pieces))])
			}
			if !yield(text.String()) {
				return
			}
		}
	}
}
