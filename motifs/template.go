// Package motifs defines what the runtime asks of a template. The built-in templates are in the packages below it.
package motifs

import (
	"context"
	"io"
)

// A Template makes an item's content from arguments and from other items. For the same arguments and inputs it must
// give the same bytes. Its methods may be called for several items at once.
type Template interface {
	Traits() Traits
	// Expand writes the whole content. It must stop when ctx ends or a write fails.
	Expand(ctx context.Context, job *Job, output io.Writer) error
}

// Traits describe a template.
type Traits struct {
	// Summary is one line for the list of templates.
	Summary string
	// Inputs are the arguments that name other items, Required the other arguments that must be given, and Optional
	// those that may.
	Inputs, Required, Optional []string
	// Pure says that the output depends on the arguments and the inputs alone. Any other template is run again
	// before each contraction that relies on it.
	Pure bool
}

// A Job is one use of a template.
type Job struct {
	Arguments map[string]string
	// Inputs has the content of each item that an argument names, under that argument's key.
	Inputs map[string]io.Reader
	// Stderr takes what a user should see if the job fails.
	Stderr io.Writer
}

// A Contractor is a template that can store content that a user has written, so that Expand gives it from then on.
type Contractor interface {
	Contract(ctx context.Context, job *Job, content io.Reader) error
}

// A Cleaner is a template that is told when its item has been deleted. That job has no inputs.
type Cleaner interface {
	CleanUp(ctx context.Context, job *Job) error
}

// A Ranger is a template that can give part of the content, so that a read need not wait for all of it.
type Ranger interface {
	// ExpandRange fills dst from offset.
	ExpandRange(ctx context.Context, job *Job, offset int64, dst []byte) error
}
