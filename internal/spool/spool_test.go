package spool

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"testing"
)

func TestSpoolReturnsWhatWasWrittenAndLeavesNoFile(t *testing.T) {
	path := t.TempDir()
	dir, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, size := range []int{0, 1, memoryLimit, memoryLimit + 1, 5*memoryLimit + 7} {
		want := make([]byte, size)
		if _, err := rand.NewChaCha8([32]byte{}).Read(want); err != nil {
			t.Fatal(err)
		}
		s := dir.New()
		if _, err := io.Copy(s, io.LimitReader(bytes.NewReader(want), int64(size))); err != nil {
			t.Fatal(err)
		}
		for range 2 {
			if got, err := io.ReadAll(s.Reader()); err != nil || !bytes.Equal(got, want) || s.Size() != int64(size) {
				t.Errorf("%d bytes: read %d, size %d, %v", size, len(got), s.Size(), err)
			}
		}
		if s.tail.Len() > memoryLimit {
			t.Errorf("%d bytes: %d in memory", size, s.tail.Len())
		}
		if left, _ := os.ReadDir(path); len(left) > 0 {
			t.Errorf("%d bytes: a crash would leave %v", size, left)
		}
		s.Close()
	}
}
