package harmkv

import (
	"context"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs/compress"
	"github.com/harmonium-fs/harmonium/motifs/remote"
	"github.com/harmonium-fs/harmonium/replicate"
	"github.com/harmonium-fs/harmonium/runtime"
)

// runtimePatience is how long a runtime may take to start.
const runtimePatience = 30 * time.Second

func (db *DB) runInProcess(ctx context.Context, passive bool, socket string) error {
	return runtime.Run(ctx, runtime.Options{
		Store: string(db.store), Shared: socket, Log: db.log,
		Parts: []runtime.Part{compress.Part(), remote.Part(), replicate.Part(), part.New(func(s *part.Set) { s.Passive = passive })},
	})
}

// startRuntime returns once a runtime has had the first report. One that ends later is asked for again.
func (db *DB) startRuntime(socket string) (err error) {
	if socket != "" {
		if socket, err = filepath.Abs(socket); err != nil {
			return err
		} else if err := shim.CheckShared(socket); err != nil {
			return fmt.Errorf("its runtime cannot start: %w", err)
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	failed := make(chan error, 1)
	var running sync.WaitGroup
	running.Go(func() {
		for more := true; more; more = wake.Sleep(ctx, 200*time.Millisecond, nil) {
			err := shim.RunRuntime(ctx, db.store, socket, func(ctx context.Context) error { return db.runInProcess(ctx, false, socket) })
			select {
			case failed <- err:
			default:
			}
		}
	})
	db.atClose(func() error {
		stop()
		running.Wait()
		db.unlink()
		return nil
	})
	for deadline := time.After(runtimePatience); db.link.Report() != nil; {
		select {
		case err := <-failed:
			return fmt.Errorf("its runtime cannot start: %w", err)
		case <-deadline:
			return fmt.Errorf("its runtime has not answered within %v", runtimePatience)
		case <-time.After(time.Millisecond):
		}
	}
	return nil
}

// startReading is for a read-only database. It has no graph, and gets a runtime only when a keeper's copy is needed.
// Of several readers one has the store's runtime at a time, and serves the others.
func (db *DB) startReading() {
	db.fail(leveldb.ErrReadOnly)
	db.openLink()
	var once sync.Once
	var running sync.WaitGroup
	db.needRuntime = func() {
		once.Do(func() {
			running.Go(func() {
				for db.ctx.Err() == nil {
					if lock, err := db.store.LockRuntime(0); err == nil {
						lock.Close()
						_ = db.runInProcess(db.ctx, true, "") // the read that needs it fails
					}
					wake.Sleep(db.ctx, 200*time.Millisecond, nil)
				}
			})
		})
	}
	db.atClose(func() error {
		once.Do(func() {})
		running.Wait()
		return nil
	})
}

// ask makes a call to the runtime.
func ask[T any](ctx context.Context, db *DB, call func(wire.Runtime) (T, error)) (result T, err error) {
	if db.closed.Load() {
		return result, leveldb.ErrClosed
	} else if db.graph == nil {
		return result, leveldb.ErrReadOnly
	}
	result, err = rpc.Call(ctx, db.link.Runtime, call)
	return result, wrap(err)
}
