package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	keptErrors = 4 << 10
	// Content between these sizes is read range by range, if its template can. The list of its chunks must fit in a message.
	leastRanged, mostRanged = 4 << 20, 64 << 30
)

// errLonger stops a run that has already given more than the content that it should give again.
var errLonger = errors.New("its output is longer than before")

// Run implements wire.Runtime. It holds no lock, so any number of jobs can wait for each other's outputs.
func (v *volume) Run(ctx context.Context, request *wire.Job) (*wire.Outcome, error) {
	if request == nil || request.Recipe == nil || request.Recipe.Traits == nil || request.Recipe.Account == nil {
		return nil, rpc.Failf("a job needs a recipe with traits and an account")
	}
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	var said tail
	result, err := v.runJob(ctx, request, &said)
	outcome := &wire.Outcome{Output: result, Errors: said.data}
	if err != nil {
		outcome.Failure = new(err.Error())
	}
	return outcome, nil
}

func (v *volume) runJob(ctx context.Context, request *wire.Job, stderr io.Writer) (*wire.Output, error) {
	recipe := request.Recipe
	template, shape, err := v.templates.Find(ctx, recipe.Traits.Name, recipe.Account)
	if err != nil {
		return nil, err
	}
	timeout, mostBytes, err := shape.Limits(recipe.Arguments)
	if err != nil {
		return nil, err
	}
	// What has been made once must not fail to come back because the machine is busier now.
	if known := recipe.Output; known != nil && timeout > 0 {
		timeout = max(timeout, 4*time.Duration(known.Nanoseconds))
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if timeout > 0 {
		defer time.AfterFunc(timeout, func() {
			stop(fmt.Errorf("it was stopped at its time limit of %v; timeout= sets another", timeout.Round(time.Millisecond)))
		}).Stop()
	}
	j := v.newJob(ctx, request, stderr, mostBytes)
	defer func() { _ = disk.RemoveTree(j.Scratch) }()
	var dst []byte
	if request.Action == wire.Action_READ {
		if dst, err = rpc.Window(ctx, request.Length); err != nil {
			return nil, err
		}
	}
	if request.Action != wire.Action_EXPAND {
		err := template.Run(ctx, j, stderr, dst)
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return v.expandJob(ctx, stop, template, j)
}

func (v *volume) newJob(ctx context.Context, request *wire.Job, stderr io.Writer, mostBytes int64) *job.Job {
	return &job.Job{
		Job: request, Scratch: v.store.Staged(request.ID) + ".work", Stderr: stderr, MostBytes: mostBytes,
		Input: func(i int) io.Reader {
			r := &inputReader{ctx: ctx, volume: v, job: request.ID, input: int32(i), size: request.Length}
			if i < len(request.Recipe.Inputs) {
				r.size = request.Recipe.Inputs[i].Size
			}
			return r
		},
		Started: func(session int, apart bool) error {
			return v.shim.Do(ctx, func(shim wire.Shim, _ []byte) error { return shim.Started(ctx, request.ID, int32(session), apart) })
		},
	}
}

func (v *volume) expandJob(ctx context.Context, stop context.CancelCauseFunc, template job.Template, j *job.Job) (*wire.Output, error) {
	out := &output{stop: stop, most: j.MostBytes, excess: fmt.Errorf("it was stopped at its size limit of %s; max-size= sets another", size.Format(j.MostBytes))}
	known := j.Recipe.Output
	if known != nil && !j.Recipe.AnyOutput {
		out.most, out.excess = known.Size, errLonger
	}
	_ = disk.RemoveTree(j.Scratch) // a runtime that was killed may have begun this job
	if j.Keep {
		err := disk.MakeDir(v.store.Staging())
		if err == nil {
			out.file, err = os.OpenFile(v.store.Staged(j.ID), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		}
		if err != nil {
			return nil, err
		}
		defer out.file.Close()
	}
	began := time.Now()
	err := template.Run(ctx, j, out, nil)
	if err = cmp.Or(context.Cause(ctx), err); errors.Is(err, errLonger) {
		return &wire.Output{Size: known.Size + 1}, nil
	} else if err != nil {
		return nil, err
	}
	content, chunks := out.hasher.Finish()
	result := &wire.Output{Hash: content.Hash[:], Size: content.Size, Nanoseconds: time.Since(began).Nanoseconds(), Executable: j.Executable}
	if known == nil && content.Size >= leastRanged && content.Size <= mostRanged {
		j.Action, j.Offset = wire.Action_READ, content.Size-1
		if template.Run(ctx, j, io.Discard, make([]byte, 1)) == nil {
			for _, hash := range chunks {
				result.ChunkHashes = append(result.ChunkHashes, hash[:]...)
			}
		}
	}
	return result, nil
}

// output hashes what a template gives, and stages it if it has a file. Its failure stops the job.
type output struct {
	hasher        object.Hasher
	file          *os.File
	written, most int64
	excess        error
	stop          context.CancelCauseFunc
}

func (o *output) Write(p []byte) (n int, err error) {
	if o.written += int64(len(p)); o.written > min(o.most, object.MaxSize) {
		err = o.excess
	} else if o.file != nil {
		if _, err = o.file.Write(p); disk.IsFull(err) {
			err = fmt.Errorf("its output does not fit on the store's disk (%w)", errors.Unwrap(err))
		}
	}
	if err != nil {
		o.stop(err)
		return 0, err
	}
	return o.hasher.Write(p)
}

// tail keeps the end of what is written to it.
type tail struct {
	mu   sync.Mutex
	data []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.data = append(t.data, p[max(0, len(p)-keptErrors):]...)
	t.data = t.data[max(0, len(t.data)-keptErrors):]
	return len(p), nil
}

// inputReader reads one of a job's inputs from the shim.
type inputReader struct {
	ctx          context.Context
	volume       *volume
	job          int64
	input        int32
	size, offset int64
	chunk, rest  []byte
}

func (r *inputReader) Read(p []byte) (int, error) {
	if len(r.rest) == 0 && r.offset == r.size {
		return 0, io.EOF
	}
	if len(r.rest) == 0 {
		length := min(object.ChunkSize, r.size-r.offset)
		err := r.volume.shim.Do(r.ctx, func(shim wire.Shim, window []byte) error {
			err := shim.ReadInput(r.ctx, r.job, r.input, r.offset, int32(length))
			r.chunk = append(r.chunk[:0], window[:length]...)
			return err
		})
		if err != nil {
			return 0, errors.New(err.Error()) // an EOF of the socket is not the input's
		}
		r.rest, r.offset = r.chunk, r.offset+length
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}
