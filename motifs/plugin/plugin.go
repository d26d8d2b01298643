// Package plugin turns a motifs.Template into an executable that a runtime can use. docs/templates.md says where to put it.
package plugin

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/motifs"
)

// Main does what the process's arguments ask of the template, and exits.
func Main(template motifs.Template) {
	if err := run(context.Background(), template, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func run(ctx context.Context, template motifs.Template, args []string) error {
	traits, verb := template.Traits(), ""
	j := &motifs.Job{Arguments: map[string]string{}, Inputs: map[string]io.Reader{}, Stderr: os.Stderr}
	if len(args) > 0 {
		verb, args = args[0], args[1:]
	}
	for _, arg := range args {
		key, value, _ := strings.Cut(arg, "=")
		if !slices.Contains(traits.Inputs, key) {
			j.Arguments[key] = value
			continue
		}
		f, err := os.Open(value)
		if err != nil {
			return err
		}
		defer f.Close()
		j.Inputs[key] = f
	}
	contractor, contracts := template.(motifs.Contractor)
	cleaner, cleans := template.(motifs.Cleaner)
	switch {
	case verb == "describe":
		return json.NewEncoder(os.Stdout).Encode(job.Description{
			Protocol: job.Protocol, Summary: traits.Summary, Inputs: traits.Inputs, Required: traits.Required, Optional: traits.Optional,
			Pure: traits.Pure, Contract: contracts, CleanUp: cleans,
		})
	case verb == "expand":
		output := bufio.NewWriterSize(os.Stdout, 64<<10)
		return errors.Join(template.Expand(ctx, j, output), output.Flush())
	case verb == "contract" && contracts:
		return contractor.Contract(ctx, j, os.Stdin)
	case verb == "cleanup" && cleans:
		return cleaner.CleanUp(ctx, j)
	}
	return errors.New("this is a template for Harmonium; try it with: describe, or expand KEY=VALUE")
}
