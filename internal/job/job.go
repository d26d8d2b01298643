// Package job is the runtime's own view of templates: the public kind, and those that run programs.
package job

import (
	"context"
	"errors"
	"io"
	"maps"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
)

// Job is a wire.Job, with the means to carry it out.
type Job struct {
	*wire.Job
	// Scratch is a path that the job may make a directory of. It is removed afterwards.
	Scratch string
	// Input reads the content of one of the recipe's inputs or, one past those, of the item itself.
	Input func(i int) io.Reader
	// Started must succeed before a process of the session touches the volume.
	Started func(session int, apart bool) error
	Stderr  io.Writer
	// MostBytes bounds the output.
	MostBytes int64
	// Executable is set by the template, as that of wire.Output.
	Executable bool
}

// Shape is all that is known of a template before it runs.
type Shape struct {
	wire.Traits
	Required, Optional []string
	// Timeout and MostBytes are the limits of a run, unless its motif has others. 0 is no time limit.
	Timeout   time.Duration
	MostBytes int64
}

// Template runs jobs. For READ it fills dst, and for EXPAND it writes to output.
type Template interface {
	Shape(ctx context.Context) (Shape, error)
	Run(ctx context.Context, j *Job, output io.Writer, dst []byte) error
}

// Finder has the templates that come and go while a runtime runs.
type Finder interface {
	// Find returns the template that a user may use under a name.
	Find(name string, uid int) (Template, error)
	Names(uid int) []string
}

var (
	// ErrUnknown says that there is no template of that name.
	ErrUnknown = errors.New("there is no such template")
	// ErrUnsupported says that a template cannot do what a job asks.
	ErrUnsupported = errors.New("the template cannot do that")
)

// Protocol is the version of the way in which plug-ins are called.
const Protocol = 1

// Description is a plug-in's answer to describe.
type Description struct {
	Protocol int      `json:"protocol"`
	Summary  string   `json:"summary"`
	Inputs   []string `json:"inputs,omitempty"`
	Required []string `json:"required,omitempty"`
	Optional []string `json:"optional,omitempty"`
	Pure     bool     `json:"pure"`
	Contract bool     `json:"contract"`
	CleanUp  bool     `json:"cleanup"`
}

// OwnArguments returns the arguments that are the template's own business, apart from those that name inputs.
func (j *Job) OwnArguments() map[string]string {
	arguments := maps.Clone(j.Recipe.Arguments)
	for _, key := range append([]string{timeoutKey, sizeKey, anyOutputKey}, j.Recipe.Traits.InputKeys...) {
		delete(arguments, key)
	}
	return arguments
}

// InProcess is a template that runs in the runtime.
type InProcess struct{ motifs.Template }

// Shape implements Template.
func (p InProcess) Shape(context.Context) (Shape, error) {
	t := p.Traits()
	_, contracts := p.Template.(motifs.Contractor)
	_, cleans := p.Template.(motifs.Cleaner)
	return Shape{
		Traits:   wire.Traits{Summary: t.Summary, InputKeys: t.Inputs, Repeatable: true, Perishable: !t.Pure, WritesBack: contracts, CleansUp: cleans},
		Required: t.Required, Optional: t.Optional, MostBytes: 1 << 40,
	}, nil
}

// Run implements Template.
func (p InProcess) Run(ctx context.Context, j *Job, output io.Writer, dst []byte) error {
	public := &motifs.Job{Arguments: j.OwnArguments(), Inputs: map[string]io.Reader{}, Stderr: j.Stderr}
	for i, in := range j.Recipe.Inputs {
		public.Inputs[in.Key] = j.Input(i)
	}
	if j.Action == wire.Action_EXPAND {
		return p.Expand(ctx, public, output)
	}
	if ranger, ok := p.Template.(motifs.Ranger); ok && j.Action == wire.Action_READ {
		return ranger.ExpandRange(ctx, public, j.Offset, dst)
	}
	if contractor, ok := p.Template.(motifs.Contractor); ok && j.Action == wire.Action_CONTRACT {
		return contractor.Contract(ctx, public, j.Input(len(j.Recipe.Inputs)))
	}
	if cleaner, ok := p.Template.(motifs.Cleaner); ok && j.Action == wire.Action_CLEAN_UP {
		return cleaner.CleanUp(ctx, public)
	}
	return ErrUnsupported
}
