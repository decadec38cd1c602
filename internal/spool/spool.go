// Package spool holds a body between its arrival and the decision about it:
// in memory while it is small, else in a file that no crash leaves behind.
package spool

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"sync"
)

// memoryLimit covers most mail, and bounds what a connection can pin.
const memoryLimit = 256 << 10

// Dir makes spools.
type Dir struct {
	path    string
	buffers sync.Pool
}

// Open makes the folder if need be.
func Open(path string) (*Dir, error) {
	dir := &Dir{path: path}
	dir.buffers.New = func() any { return new(bytes.Buffer) }
	return dir, os.MkdirAll(path, 0o700)
}

// New returns an empty spool, which the caller must close.
func (d *Dir) New() *Spool {
	return &Spool{dir: d, tail: d.buffers.Get().(*bytes.Buffer)}
}

// Spool is written once and then read any number of times.
type Spool struct {
	dir     *Dir
	file    *os.File
	written int64         // bytes in file
	tail    *bytes.Buffer // what follows them
}

func (s *Spool) Write(p []byte) (int, error) {
	if s.tail.Len()+len(p) > memoryLimit {
		if err := s.spill(); err != nil {
			return 0, fmt.Errorf("spooling the message: %w", err)
		}
	}
	return s.tail.Write(p)
}

func (s *Spool) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir.path, ""); err != nil {
			return err
		}
		if err := os.Remove(s.file.Name()); err != nil {
			return err
		}
	}
	n, err := s.tail.WriteTo(s.file)
	s.written += n
	return err
}

// Size returns the number of bytes written.
func (s *Spool) Size() int64 { return s.written + int64(s.tail.Len()) }

// Reader returns a reader from the start.
func (s *Spool) Reader() *io.SectionReader { return io.NewSectionReader(s, 0, s.Size()) }

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < s.written {
		if n, err = s.file.ReadAt(p[:min(int64(len(p)), s.written-offset)], offset); err != nil || n == len(p) {
			return n, err
		}
	}
	more, err := bytes.NewReader(s.tail.Bytes()).ReadAt(p[n:], offset+int64(n)-s.written)
	return n + more, err
}

// Close gives back the memory and the file.
func (s *Spool) Close() {
	if s.file != nil {
		s.file.Close()
	}
	s.tail.Reset()
	s.dir.buffers.Put(s.tail)
	s.tail = nil
}
