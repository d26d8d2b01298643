package program

import (
	"context"
	"fmt"
	"io"
	"maps"
	"path/filepath"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// command is the template of that name.
type command struct{ *Programs }

func (command) Shape(context.Context) (job.Shape, error) {
	return job.Shape{
		Traits:   wire.Traits{Summary: "what the command after -- prints, or writes to output=FILE", RunsCommand: true},
		Optional: []string{"output"}, Timeout: defaultTimeout, MostBytes: defaultBytes,
	}, nil
}

func environment(r *wire.Recipe, dir string) []string {
	variables := map[string]string{"PATH": "/usr/local/bin:/usr/bin:/bin", "PWD": dir}
	maps.Copy(variables, r.Environment)
	return job.Pairs(variables)
}

func (c command) Run(ctx context.Context, j *job.Job, output io.Writer, _ []byte) error {
	if j.Action != wire.Action_EXPAND {
		return job.ErrUnsupported
	}
	r := j.Recipe
	s := spec{Args: r.Command, Dir: r.Directory, Env: environment(r, r.Directory)}
	if name := r.Arguments["output"]; name != "" {
		if s.Output = filepath.Clean(name); !filepath.IsAbs(name) {
			s.Output = filepath.Join(r.Directory, name)
		}
		if !within(s.Output, r.Root) || s.Output == r.Root {
			return fmt.Errorf("its output file %q must be inside the volume, where each run gets a directory of its own", name)
		}
	}
	if j.InPlace && isDir(r.Directory) {
		return c.start(ctx, j, s, false, output, nil)
	}
	return c.inMirror(ctx, j, s, output, func() io.Reader { return nil })
}
