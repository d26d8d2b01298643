package client_test

import (
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// TestMain runs the examples inside a volume that the real binary has mounted.
func TestMain(m *testing.M) {
	rig.InOwnMounts()
	if err := inVolume(func() { m.Run() }); err != nil {
		log.Fatal(err)
	}
}

func inVolume(work func()) (err error) {
	parent, err := os.MkdirTemp("", "harmonium-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(parent)
	binary, dir := filepath.Join(parent, "harmonium"), filepath.Join(parent, "v")
	// With the flags of this build, the packages are compiled already.
	info, _ := debug.ReadBuildInfo()
	race := fmt.Sprint("-race=", slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
	if err := run("go", "build", race, "-o", binary, "../cmd/harmonium"); err != nil {
		return err
	}
	if err := run(binary, "mount", dir); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.Chdir("/"), run(binary, "unmount", dir)) }()
	if err = os.Chdir(dir); err == nil {
		work()
	}
	return err
}

func run(words ...string) error {
	if output, err := exec.Command(words[0], words[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w\n%s", words, err, output)
	}
	return nil
}
