package plugin_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"

	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/plugin"
)

type greeting struct{}

func (greeting) Traits() motifs.Traits {
	return motifs.Traits{Summary: "a greeting for name=NAME", Required: []string{"name"}, Pure: true}
}

func (greeting) Expand(_ context.Context, job *motifs.Job, output io.Writer) error {
	_, err := fmt.Fprintln(output, "hello,", job.Arguments["name"])
	return err
}

// TestMain lets this executable be the plug-in too. A real one's main function is just the call of plugin.Main.
func TestMain(m *testing.M) {
	if os.Getenv("BE_THE_PLUGIN") != "" {
		plugin.Main(greeting{})
	}
	m.Run()
}

// The plug-in is called as a runtime would call it.
func ExampleMain() {
	call := exec.Command(os.Args[0], "expand", "name=world")
	call.Env, call.Stdout = append(os.Environ(), "BE_THE_PLUGIN=1"), os.Stdout
	if err := call.Run(); err != nil {
		panic(err)
	}
	// Output: hello, world
}
