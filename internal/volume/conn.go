package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime"
)

// restartPatience is how long a command waits for a runtime that is being started again.
const restartPatience = 10 * time.Second

// Conn is a way to a volume's shim and runtime.
type Conn struct {
	Volume
	runtime *rpc.Client[wire.Runtime]
	shim    *rpc.Client[wire.Shim]
	// local is the shim, if it runs in this process, and release ends it.
	local   *harmfs.Shim
	release func() error
	// guest says that the user is not the one who mounted the volume.
	guest bool
}

// Passive reports whether the connection has opened the store itself, so that nothing happens in the background.
func (c *Conn) Passive() bool { return c.release != nil }

// Connect returns a connection to a mounted volume.
func (v Volume) Connect() *Conn {
	return &Conn{Volume: v, runtime: rpc.Runtime(v.Store.RuntimeSocket()), shim: rpc.Shim(v.Store.ShimSocket())}
}

// Located returns the same connection, with the mount point that its store has now. Without one, the store stands in.
func (c *Conn) Located() *Conn {
	located := *c
	located.Dir = string(c.Store)
	all, _ := mounts()
	if i := slices.IndexFunc(all, func(m mount) bool { return m.isVolume() && m.source == string(c.Store) && m.root == "/" }); i >= 0 {
		located.Dir = all[i].dir
	}
	return &located
}

// Open connects to a volume. If it is not mounted, a shim and a passive runtime run in this process until Close.
func (v Volume) Open(mounted bool) (*Conn, error) {
	if mounted {
		return v.Connect(), nil
	} else if v.Database {
		c, _, err := v.openDatabase()
		return c, err
	}
	if err := cmp.Or(v.CheckExists(), checkOwn(v.Store)); err != nil {
		return nil, err
	}
	lock, err := v.lock()
	if err != nil {
		return nil, err
	}
	c, err := v.openLocked()
	if err != nil {
		lock.Close()
		return nil, err
	}
	release := c.release
	c.release = func() error { return errors.Join(release(), lock.Close()) }
	return c, nil
}

// CheckExists is Check for a volume that must have a store.
func (v Volume) CheckExists() error {
	err := v.Check()
	if m, _ := mountOf(v.Dir); err != nil && m.isVolume() && m.dir != v.Dir {
		return fmt.Errorf("%s is inside the volume at %s; name that", v.Dir, m.dir)
	}
	if err == nil && errors.Is(unix.Access(string(v.Store), unix.W_OK), unix.EROFS) {
		return fmt.Errorf("store %s is on a read-only file system; remount that for writing, or work on a copy made with cp -a", v.Store)
	}
	if errors.Is(err, store.ErrAbsent) {
		return fmt.Errorf("%s is not a volume: there is no store at %s; name its store with --store", v.Dir, v.Store)
	}
	return err
}

func (v Volume) openLocked() (*Conn, error) {
	rpc.TuneThrift()
	log := slog.New(slog.DiscardHandler) // whatever matters comes back from a call
	shim, err := harmfs.Open(string(v.Store), log)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() {
		defer close(ended)
		ended <- runtime.Run(ctx, runtimeOptions(string(v.Store), log, nil, true))
	}()
	c := v.Connect()
	c.local, c.release = shim, func() error {
		stop()
		return errors.Join(<-ended, shim.Close())
	}
	if err := awaitRuntime(ctx, shim, ended); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Close ends the connection.
func (c *Conn) Close() error {
	c.runtime.Close()
	c.shim.Close()
	if c.release != nil {
		return c.release()
	}
	return nil
}

// Ask makes a call to the runtime, again if the runtime is restarted meanwhile. Every call can be repeated.
func Ask[T any](ctx context.Context, c *Conn, call func(wire.Runtime) (T, error)) (T, error) {
	var deadline time.Time
	for {
		result, err := rpc.Call(ctx, c.runtime, call)
		if deadline.IsZero() {
			deadline = time.Now().Add(restartPatience)
		}
		if !errors.Is(err, rpc.ErrUnreachable) || errors.Is(err, os.ErrPermission) || c.guest || ctx.Err() != nil || time.Now().After(deadline) {
			return result, c.explain(err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (c *Conn) explain(err error) error {
	switch {
	case c.guest && errors.Is(err, rpc.ErrUnreachable):
		return fmt.Errorf("%s belongs to another user, and %w; others can give motifs only where root has mounted it with --allow-other", c.Dir, err)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%s belongs to another user; run this as the one who mounted it", c.Dir)
	case errors.Is(err, rpc.ErrUnreachable):
		if away := c.CheckShared(); away != nil {
			return fmt.Errorf("%s: %w", c.Dir, away)
		}
		return fmt.Errorf("%s: %w; see %s, or unmount the volume and mount it again", c.Dir, err, c.Store.Log())
	}
	return err
}

// Browse visits what is at or below a name in the volume, in order.
func (c *Conn) Browse(ctx context.Context, name string, recursive bool, visit func(*wire.Entry)) error {
	for after := []byte{}; ; {
		page, err := rpc.Call(ctx, c.shim, func(shim wire.Shim) ([]*wire.Entry, error) {
			return shim.Browse(ctx, []byte(name), recursive, after)
		})
		if err != nil || len(page) == 0 {
			return c.explain(err)
		}
		for _, entry := range page {
			visit(entry)
		}
		after = page[len(page)-1].Name
	}
}

// AskShim makes a call to the shim.
func AskShim[T any](ctx context.Context, c *Conn, call func(wire.Shim) (T, error)) (T, error) {
	result, err := rpc.Call(ctx, c.shim, call)
	return result, c.explain(err)
}

// Pin sets or lifts the pin on a name in the volume.
func (c *Conn) Pin(ctx context.Context, name string, pinned bool) error {
	return c.explain(c.shim.Do(ctx, func(shim wire.Shim, _ []byte) error { return shim.Pin(ctx, []byte(name), pinned) }))
}

// Status returns the volume's figures, once the shim has found every item.
func (c *Conn) Status(ctx context.Context) (*wire.Status, error) {
	const patience = 3 * time.Second
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		answered, cancel := context.WithTimeout(ctx, 3*restartPatience)
		s, err := Ask(answered, c, func(r wire.Runtime) (*wire.Status, error) { return r.Status(answered) })
		cancel()
		if err != nil || s.Complete || time.Now().After(deadline) {
			return s, err
		}
	}
}
