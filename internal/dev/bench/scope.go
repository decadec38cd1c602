package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"
)

// scope is to a measurement what testing.T is to a test: it has a temporary
// folder, ends at the first failure, and then stops whatever was started.
type scope struct {
	ctx      context.Context
	dir      string
	cleanups []func()
	err      error
}

// within runs work in a new scope, and returns what made it fail.
func within(ctx context.Context, work func(*scope)) error {
	dir, err := os.MkdirTemp("", "relayd-bench-")
	if err != nil {
		return err
	}
	s := &scope{ctx: ctx, dir: dir}
	untilExit(func() { work(s) })
	for _, cleanup := range slices.Backward(s.cleanups) {
		untilExit(cleanup)
	}
	return errors.Join(s.err, os.RemoveAll(dir))
}

func untilExit(do func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		do()
	}()
	<-done
}

func (s *scope) Helper() {}

func (s *scope) Cleanup(do func()) { s.cleanups = append(s.cleanups, do) }

func (s *scope) Fatalf(format string, args ...any) {
	s.err = errors.Join(s.err, fmt.Errorf(format, args...))
	runtime.Goexit()
}

func (s *scope) check(err error) {
	if err != nil {
		s.Fatalf("%w", err)
	}
}

func (s *scope) closeWith(stop func() error) { s.Cleanup(func() { s.check(stop()) }) }

func (s *scope) pause(wait time.Duration) {
	select {
	case <-s.ctx.Done():
		s.check(s.ctx.Err())
	case <-time.After(wait):
	}
}
