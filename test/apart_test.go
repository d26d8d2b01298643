package test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

var jobs = flag.Int("jobs", 0, "how many tests run at once; by default two for each processor and one more, or with -race one for every two")

// longTests begin first, so that none of them is left to run alone at the end.
var longTests = regexp.MustCompile(`Installing|Soak|ManualsCommands|Random|Crashes|Linearizable|ManyFiles|WrongBit|Outage`)

func racing() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// runEachApart builds the binary, and runs each test in a process of its own. As root that has a mount namespace, so no mount
// outlives it, and no namespace that another test makes keeps a copy of one.
func runEachApart() error {
	pattern, subtests, _ := strings.Cut(flag.Lookup("test.run").Value.String(), "/")
	list, err := exec.Command(os.Args[0], "-test.list="+pattern+"()").Output()
	names := strings.Fields(string(list))
	if err != nil {
		return fmt.Errorf("listing the tests: %w", err)
	} else if len(names) == 0 {
		fmt.Println("testing: warning: no tests to run")
		return nil
	}
	bin, err := os.MkdirTemp("", "harmonium-test-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(bin)
	for _, step := range [][]string{
		{"go", "build", fmt.Sprint("-race=", racing()), "-ldflags=-s -w", "-o", filepath.Join(bin, "harmonium"), "../cmd/harmonium"},
		{"cp", os.Args[0], filepath.Join(bin, "tests")}, {"chmod", "-R", "a+rX", bin},
	} {
		if output, err := exec.Command(step[0], step[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", step, err, output)
		}
	}
	var running errgroup.Group
	switch {
	case *jobs > 0:
		running.SetLimit(*jobs)
	case racing():
		running.SetLimit(max(1, runtime.NumCPU()/2))
	default:
		running.SetLimit(2*runtime.NumCPU() + 1)
	}
	var printing sync.Mutex
	var failures []error
	for _, name := range append(slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !longTests.MatchString(name) }), slices.DeleteFunc(names, longTests.MatchString)...) {
		running.Go(func() error {
			var output bytes.Buffer
			command := apart(bin, name, subtests)
			if command.Stdout = &output; len(list) == len(name)+1 { // the only one shows as it goes
				command.Stdout = os.Stdout
			}
			command.Stderr = command.Stdout
			err := command.Run()
			printing.Lock()
			defer printing.Unlock()
			if fmt.Print(verdict.ReplaceAllString(output.String(), "")); err != nil {
				failures = append(failures, fmt.Errorf("%s: %w", name, err))
			}
			return nil
		})
	}
	return errors.Join(append(failures, running.Wait())...)
}

var verdict = regexp.MustCompile(`(?m)^\x16?(PASS|FAIL)\n`)

func apart(bin, name, subtests string) *exec.Cmd {
	command := exec.Command(filepath.Join(bin, "tests"), append(slices.Clone(os.Args[1:]), "-test.run=^"+name+"$/"+subtests)...)
	command.Env = append(os.Environ(), sandboxVariable+"="+filepath.Join(bin, name), "PATH="+bin+":"+os.Getenv("PATH")+":/usr/sbin:/sbin",
		"GORACE=atexit_sleep_ms=0", "LC_ALL=C")
	command.WaitDelay = time.Second
	if os.Geteuid() == 0 {
		command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	}
	return command
}
