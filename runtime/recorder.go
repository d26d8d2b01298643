package runtime

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/trace"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// mostUnwritten bounds the lines that wait for a slow disk. Later ones are dropped.
const mostUnwritten = 32 << 20

// recorder gathers the lines of the volume's trace.
type recorder struct {
	// writing keeps lines in order, and comes before mu.
	writing sync.Mutex

	mu    sync.Mutex
	path  string
	lines map[string][]byte
}

func (r *recorder) follow(path string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.path = path
}

func (r *recorder) add(it *item, uses int32) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.path == "" || it.content.Size == 0 || len(r.lines[r.path]) > mostUnwritten {
		return
	}
	if r.lines == nil {
		r.lines = map[string][]byte{}
	}
	r.lines[r.path] = trace.AppendLine(r.lines[r.path], time.Unix(0, it.UsedAt), it.ID, it.content.Size, it.Cost, uses)
}

// keepTrace has a goroutine of its own, because the worker can be busy for hours.
func (v *volume) keepTrace(ctx context.Context) {
	for wake.Sleep(ctx, time.Second, nil) {
		v.writeTrace()
	}
}

func (v *volume) writeTrace() {
	r := &v.recorder
	r.writing.Lock()
	defer r.writing.Unlock()
	r.mu.Lock()
	due, current := r.lines, r.path
	r.lines = nil
	r.mu.Unlock()
	for path, lines := range due {
		err := trace.Append(path, lines)
		if err != nil {
			err = fmt.Errorf("%w; to stop, set trace=none", err)
		}
		v.trouble("recording the trace", err)
	}
	if current == "" {
		v.trouble("recording the trace", nil)
	}
}
