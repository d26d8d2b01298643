package harmkv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// runner implements lineage.Runner. Templates are the program's own functions, so they run here, wherever the runtime is.
type runner struct {
	db        *DB
	templates map[string]Template

	mu      sync.Mutex
	outputs map[int64][]byte
}

func unregistered(name string) error {
	return fmt.Errorf("template %.70q is not registered; open the database with it in Options.Templates", name)
}

func (r *runner) Lacks(template string) bool { return r.templates[template] == nil }

func (r *runner) Run(ctx context.Context, job *wire.Job, _ []byte) (*wire.Outcome, error) {
	began := time.Now()
	output, err := r.call(ctx, job.Recipe, func(i int) ([]byte, error) {
		value := make([]byte, job.Recipe.Inputs[i].Size)
		if len(value) == 0 {
			return value, nil
		}
		return value, lineage.InputError(job.Recipe.Inputs[i], r.db.graph.ReadInput(ctx, job.ID, i, 0, value))
	})
	if err != nil {
		return nil, err
	}
	content := object.Name(output)
	if job.Keep {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.outputs[job.ID] = output
	}
	return &wire.Outcome{Output: &wire.Output{Hash: content.Hash[:], Size: content.Size, Nanoseconds: time.Since(began).Nanoseconds()}}, nil
}

// call returns an output that is the caller's own. When ctx ends, it leaves the template running.
func (r *runner) call(ctx context.Context, recipe *wire.Recipe, input func(i int) ([]byte, error)) (_ []byte, err error) {
	template := r.templates[recipe.Traits.Name]
	if template == nil {
		return nil, unregistered(recipe.Traits.Name)
	}
	inputs := make([][]byte, len(recipe.Inputs))
	for i := range inputs {
		if inputs[i], err = input(i); err != nil {
			return nil, err
		}
	}
	var output []byte
	ended := make(chan error, 1)
	go func() {
		failure := errors.New("it ended its goroutine")
		defer func() {
			if cause := recover(); cause != nil {
				failure = fmt.Errorf("it panicked: %v", cause)
			}
			ended <- failure
		}()
		output, failure = template(ctx, []byte(recipe.Arguments[stateKey]), inputs)
		output = append([]byte{}, output...)
	}()
	select {
	case err := <-ended:
		return output, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (r *runner) Collect(job int64) (lineage.Staged, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	output, ok := r.outputs[job]
	if delete(r.outputs, job); !ok {
		return nil, errors.New("the job has left no output")
	}
	return staged{bytes.NewReader(output)}, nil
}

type staged struct{ *bytes.Reader }

func (staged) Close() error { return nil }
