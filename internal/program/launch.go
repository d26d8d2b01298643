// Package program has the templates that run programs: command, and the plug-ins. No text ever passes through a shell.
package program

import (
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/job"
)

const (
	defaultTimeout = 10 * time.Minute
	defaultBytes   = 8 << 30
	// stopPatience is how long a supervisor gets to end its program.
	stopPatience = 3 * time.Second
)

var errNoNamespace = errors.New("it needs a mount namespace, and this system gives none")

// Programs implements job.Finder.
type Programs struct {
	// Supervisor returns a command that calls Supervise.
	Supervisor func() *exec.Cmd
	// Own are the folders with the plug-ins of the runtime's user, and Approved is the one with everybody's.
	Own      []string
	Approved string
	// NoNamespaces copies inputs, as on a system that gives none.
	NoNamespaces bool
}

// start runs a program under a supervisor, and returns once it and all its children have ended.
func (p *Programs) start(ctx context.Context, j *job.Job, s spec, apart bool, output io.Writer, content io.Reader) error {
	command := p.Supervisor()
	command.Stdout, command.Stderr, command.WaitDelay = output, j.Stderr, stopPatience
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	uid, gid := os.Geteuid(), os.Getegid()
	if account := j.Recipe.Account; uid == 0 && account.UID != 0 {
		s.User = &syscall.Credential{Uid: uint32(account.UID), Gid: uint32(account.Gid)}
		for _, group := range account.Groups {
			s.User.Groups = append(s.User.Groups, uint32(group))
		}
	}
	if attributes := command.SysProcAttr; s.Over != "" && uid == 0 {
		attributes.Cloneflags = unix.CLONE_NEWNS
	} else if s.Over != "" {
		attributes.Cloneflags, attributes.AmbientCaps = unix.CLONE_NEWNS|unix.CLONE_NEWUSER, []uintptr{unix.CAP_SYS_ADMIN}
		attributes.UidMappings = []syscall.SysProcIDMap{{ContainerID: uid, HostID: uid, Size: 1}}
		attributes.GidMappings = []syscall.SysProcIDMap{{ContainerID: gid, HostID: gid, Size: 1}}
	}
	verdict, verdictEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer verdict.Close()
	contentEnd, feed, err := os.Pipe()
	if err != nil {
		return errors.Join(err, verdictEnd.Close())
	}
	defer feed.Close()
	command.ExtraFiles = []*os.File{verdictEnd, contentEnd}
	lifeline, err := command.StdinPipe()
	if err == nil {
		err = command.Start()
	}
	_, _ = verdictEnd.Close(), contentEnd.Close()
	if err != nil && s.Over != "" {
		return errNoNamespace
	} else if err != nil {
		return fmt.Errorf("no process can be started: %w", err)
	}

	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	abandoned := make(chan struct{})
	defer context.AfterFunc(ctx, func() {
		lifeline.Close()
		time.AfterFunc(stopPatience, func() { _ = command.Process.Kill() })
		time.AfterFunc(3*stopPatience, func() { close(abandoned) }) // it may be waiting for a lock of the one who waits for it
	})()
	s.Content, s.MostBytes = content != nil, j.MostBytes
	if err := j.Started(command.Process.Pid, apart); err != nil {
		stop(err)
	} else {
		_ = gob.NewEncoder(lifeline).Encode(s) // a supervisor that has gone says why
	}
	fed := make(chan struct{})
	go func() {
		defer close(fed)
		if content != nil {
			if _, err := io.Copy(feed, content); err != nil && !errors.Is(err, unix.EPIPE) && !errors.Is(err, os.ErrClosed) {
				stop(err) // the program must not take part of the content for all of it
				return
			}
		}
		feed.Close()
	}()
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	select {
	case err = <-ended:
	case <-abandoned:
		return context.Cause(ctx)
	}
	feed.Close()
	<-fed
	said, _ := io.ReadAll(io.LimitReader(verdict, 4<<10))
	if string(said) == noNamespace {
		return errNoNamespace
	} else if j.Executable = string(said) == executable; len(said) > 0 && !j.Executable {
		err = errors.New(strings.TrimSpace(string(said)))
	}
	return cmp.Or(context.Cause(ctx), err)
}
