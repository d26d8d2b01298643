package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
)

const (
	// stopPatience is how long a runtime gets to end by itself, of which it may wait a minute for the disk.
	// Killing it loses only recency and the mark of a clean unmount.
	stopPatience = 70 * time.Second
	// resumeAfter is when a runtime that has not ended is continued, in case a signal has stopped it.
	resumeAfter = 5 * time.Second
)

const noSocket = "none"

// supervisor keeps a store's runtime running.
type supervisor struct {
	// failed receives why the runtime first ended unasked.
	failed chan error
	cancel context.CancelFunc
	done   chan struct{}
}

// supervise takes the socket of a shared runtime, or "".
func supervise(s store.Store, socket string, log *slog.Logger) *supervisor {
	ctx, cancel := context.WithCancel(context.Background())
	sup := &supervisor{failed: make(chan error, 1), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(sup.done)
		for delay := time.Duration(0); ; {
			started := time.Now()
			err := shim.RunRuntime(ctx, s, socket, func(ctx context.Context) error { return runRuntime(ctx, s, socket) })
			if ctx.Err() != nil {
				return
			}
			log.Warn("the runtime ended, and is started again", "cause", err)
			select {
			case sup.failed <- err:
			default:
			}
			if delay = min(2*delay+10*time.Millisecond, 2*time.Second); time.Since(started) > time.Second {
				delay = 0
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(delay):
			}
		}
	}()
	return sup
}

func (s *supervisor) stop() {
	s.cancel()
	<-s.done
}

// runRuntime returns why the runtime ended.
func runRuntime(ctx context.Context, s store.Store, socket string) error {
	var said strings.Builder
	command := self(RuntimeCommand, string(s), cmp.Or(socket, noSocket))
	command.Stdout, command.Stderr = &said, os.Stderr
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that ^C reaches only the shim, which ends things in order
	lifeline, err := command.StdinPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		return fmt.Errorf("cannot start the runtime: %w", err)
	}
	defer context.AfterFunc(ctx, func() {
		lifeline.Close()
		time.AfterFunc(resumeAfter, func() { _ = command.Process.Signal(syscall.SIGCONT) })
		time.AfterFunc(stopPatience-time.Second, func() { _ = command.Process.Signal(syscall.SIGQUIT) }) // its stacks go to the log
		time.AfterFunc(stopPatience, func() { _ = command.Process.Kill() })
	})()
	if _ = command.Wait(); said.Len() > 0 {
		return errors.New(said.String())
	}
	return fmt.Errorf("the runtime ended (%v); see %s", command.ProcessState, s.Log())
}
