// Package doctor finds out what is wrong with a machine or a volume, and changes neither. docs/install.md lists the checks.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

// patience is how long anything may take to answer. It is longer than a device takes to try its peers.
const patience = 10 * time.Second

// Result is how a check came out.
type Result string

// A Warning is of something that works, but less well than it could.
const (
	OK      Result = "ok"
	Warning Result = "warning"
	Failed  Result = "failed"
)

// Check is one finding.
type Check struct {
	Name   string `json:"name"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy"`
}

// Report is all the findings.
type Report struct {
	Checks   []Check `json:"checks"`
	Warnings int64   `json:"warnings"`
	Failures int64   `json:"failures"`
}

func reportOf(checks ...[]Check) Report {
	report := Report{Checks: slices.Concat(checks...)}
	for _, check := range report.Checks {
		switch check.Result {
		case Warning:
			report.Warnings++
		case Failed:
			report.Failures++
		}
	}
	return report
}

func passed(name, detail string) Check { return Check{Name: name, Result: OK, Detail: detail} }

// worded takes a message that ends in its remedy, after the first semicolon that is not in parentheses.
func worded(name string, result Result, message string) Check {
	message = strings.ReplaceAll(message, "\n", " ")
	depth := 0
	for i, r := range message {
		switch {
		case r == '(':
			depth++
		case r == ')':
			depth--
		case depth == 0 && strings.HasPrefix(message[i:], "; "):
			return Check{name, result, message[:i], message[i+2:]}
		}
	}
	return Check{Name: name, Result: result, Detail: message}
}

var errSilent = fmt.Errorf("no answer in %v", patience)

// bounded leaves behind a call that takes too long, because one into a file system cannot be interrupted.
func bounded[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = call(ctx)
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-time.After(patience):
		return *new(T), errSilent
	}
}

// OfMachine checks what any volume needs.
func OfMachine() Report {
	return reportOf(checkFUSE(false), []Check{foreseePassthrough()})
}

// subject is a volume whose store has been looked at.
type subject struct {
	volume.Volume
	mounted, exists bool
	// settings are the defaults if the store's cannot be read.
	settings config.Config
	checks   []Check
}

// OfVolume checks the machine and the volume at dir, which need not be mounted, or exist. storePath may be empty.
// Root does that as the store's owner.
func OfVolume(ctx context.Context, dir, storePath string) Report {
	s, err := bounded(ctx, func(context.Context) (subject, error) { return find(dir, storePath) })
	if errors.Is(err, errSilent) {
		err = fmt.Errorf("%s gives %w; check the store's disk, or kill the volume's harmonium processes and mount it again", dir, err)
	}
	if err != nil {
		return reportOf(checkFUSE(false), []Check{worded("store", Failed, err.Error())})
	}
	var asking sync.WaitGroup
	var daemons answers
	var peers []Check
	visits := make([]error, len(s.settings.Remotes))
	asking.Go(func() { daemons = s.askDaemons(ctx) })
	asking.Go(func() { peers = s.checkPeers(ctx) })
	for i, r := range s.settings.Remotes {
		asking.Go(func() { visits[i] = s.visit(ctx, r) })
	}
	asking.Wait()
	var machine []Check
	if !s.Database {
		machine = append(checkFUSE(s.settings.AllowOther), daemons.passthrough)
	}
	return reportOf(machine, s.checks, daemons.checks, s.checkRemotes(visits, daemons.status), peers, s.checkAttention(daemons.status))
}

func find(dir, storePath string) (s subject, err error) {
	if s.Volume, s.mounted, err = volume.Locate(dir, storePath); err != nil {
		return s, err
	}
	if err := volume.BecomeOwnerOf(string(s.Store), func(string) {}); err != nil {
		return s, err
	}
	_, _, outside := volume.Find(dir)
	switch {
	case s.Database:
		err = s.Store.Check()
	case outside != nil && errors.Is(s.Check(), store.ErrAbsent):
		s.settings = config.Default()
		s.checks = append([]Check{{"store", Warning, "there is none at " + string(s.Store), "harmonium mount makes one, or name it with --store"}}, s.checkDisk()...)
		return s, nil
	default:
		err = s.CheckExists()
	}
	if err != nil {
		return s, err
	}
	settings := passed("settings", s.Store.Config())
	if s.settings, err = config.Load(s.Store.Config()); err != nil {
		s.settings, settings = config.Default(), Check{"settings", Failed, err.Error(), "correct the file"}
	}
	s.exists, s.checks = true, slices.Concat([]Check{passed("store", string(s.Store))}, s.checkDisk(), []Check{settings})
	return s, nil
}
