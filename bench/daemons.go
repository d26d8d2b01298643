package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// volumeStatus is what the suites need of harmonium status.
type volumeStatus struct {
	Scanning   bool
	MountPID   int `json:"mount_pid"`
	RuntimePID int `json:"runtime_pid"`
}

// status waits for the end of the scan.
func (t *target) status() (s volumeStatus, err error) {
	for s.Scanning = true; s.Scanning && err == nil; {
		var output strings.Builder
		if err = execute(t.command("harmonium", "status", "--json", "mnt"), &output); err == nil {
			err = json.Unmarshal([]byte(output.String()), &s)
		}
	}
	return s, err
}

// daemons sums a figure of the shim and the runtime.
func (s volumeStatus) daemons(figure func(pid int) (float64, error)) (float64, error) {
	shim, err := figure(s.MountPID)
	runtime, failure := figure(s.RuntimePID)
	return shim + runtime, errors.Join(err, failure)
}

func mebibytes(pid int, field string) (float64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	match := regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(text)
	if match == nil {
		return 0, errors.Join(err, fmt.Errorf("process %d has no %s", pid, field))
	}
	kibibytes, err := strconv.ParseFloat(string(match[1]), 64)
	return kibibytes / 1024, err
}

func peakMebibytes(pid int) (float64, error) { return mebibytes(pid, "VmHWM") }

func ownMebibytes(pid int) (float64, error) { return mebibytes(pid, "RssAnon") }

func descriptors(pid int) (float64, error) {
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	return float64(len(entries)), err
}

// processorSeconds is what all its threads have used, by the clock that clock_getcpuclockid(3) names.
func processorSeconds(pid int) (float64, error) {
	var used unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|2), &used)
	return time.Duration(used.Nano()).Seconds(), err
}
