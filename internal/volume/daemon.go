package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime"
)

// The hidden commands by which the binary starts itself.
const (
	ShimCommand    = "serve-shim"
	RuntimeCommand = "serve-runtime"
	ProgramCommand = "serve-program"
)

// A background shim inherits the store's lock, and a pipe on which it writes readyWord or why it failed.
const (
	lockFD, readyFD = 3, 4
	readyWord       = "ready"
)

// self returns a command that runs this very binary, even if its file has been replaced since.
func self(args ...string) *exec.Cmd {
	command := exec.Command("/proc/self/exe", args...)
	command.Args[0], command.Dir = "harmonium", "/"
	return command
}

// becomeDaemon gives a process started by self its name, and returns its log.
func becomeDaemon(role string) *slog.Logger {
	_ = os.WriteFile("/proc/self/comm", []byte("harmonium"), 0)
	rpc.TuneThrift()
	// The shim's nodes take longer to mark than the runtime's items, and programs wait meanwhile.
	tuneCollector(map[string]int64{"runtime": 10, "shim": 33}[role])
	return store.NewLogger(os.Stderr).With("daemon", role)
}

// Start mounts a prepared volume in the background, and returns when it is ready.
func (v Volume) Start(lock *os.File) error {
	answer, ready, err := os.Pipe()
	if err != nil {
		return err
	}
	defer answer.Close()
	command := self(ShimCommand, v.Dir, string(v.Store))
	command.ExtraFiles, command.SysProcAttr = []*os.File{lock, ready}, &syscall.SysProcAttr{Setsid: true}
	if log, err := v.Store.OpenLog(); err == nil { // a volume on a full disk goes without
		defer log.Close()
		command.Stderr = log
	}
	err = command.Start()
	ready.Close()
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w", err)
	}
	said, _ := io.ReadAll(answer)
	if string(said) == readyWord {
		return command.Process.Release()
	}
	if err := command.Wait(); len(said) == 0 {
		return fmt.Errorf("the daemon ended before the volume was ready (%w); see %s", err, v.Store.Log())
	}
	return errors.New(string(said))
}

// ServeStarted is the process that Start starts.
func (v Volume) ServeStarted() error {
	unix.CloseOnExec(lockFD) // it stays open until the process ends
	unix.CloseOnExec(readyFD)
	pipe := os.NewFile(readyFD, "ready")
	answer := func(text string) {
		_, _ = pipe.WriteString(text)
		pipe.Close()
	}
	err := v.Serve(func() { answer(readyWord) })
	if err != nil {
		answer(err.Error())
	}
	return err
}

// Serve mounts a prepared volume, and serves it until it is unmounted or the process is told to end.
func (v Volume) Serve(ready func()) error {
	log := becomeDaemon("shim")
	settings, err := config.Load(v.Store.Config())
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	unix.Umask(0) // each request brings its caller's
	shim, err := harmfs.Open(string(v.Store), log)
	if err != nil {
		return err
	}
	supervised := supervise(v.Store, settings.Runtime, log)
	var ended <-chan struct{}
	if err = v.awaitReady(shim, supervised.failed, settings.Hard); err == nil {
		ended, err = shim.Mount(v.Dir, harmfs.MountOptions{AllowOther: settings.AllowOther, Passthrough: settings.Passthrough})
	}
	if err == nil {
		log.Info("mounted", "dir", v.Dir)
		ready()
		defer log.Info("unmounted", "dir", v.Dir)
		v.awaitEnd(ended, signals, log)
	}
	supervised.stop() // it asks for a last report first
	return errors.Join(err, shim.Close())
}

func (v Volume) awaitEnd(ended <-chan struct{}, signals chan os.Signal, log *slog.Logger) {
	select {
	case <-ended:
		return
	case <-signals:
	}
	signal.Stop(signals) // a second one ends the process at once, which is safe too
	if err := detach(v.Dir, true); err != nil {
		log.Error("cannot unmount", "cause", err)
	}
	<-ended
}

// awaitReady waits for the runtime to have the first report. A large volume's takes a while, and only a hard quota
// needs it before the mount: for any other it is enough that the runtime answers.
func (v Volume) awaitReady(shim *harmfs.Shim, failed <-chan error, hard bool) error {
	const patience = 500 * time.Millisecond
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	reported, answers := make(chan error, 1), make(chan struct{})
	go func() { reported <- awaitRuntime(ctx, shim, failed) }()
	go func() {
		runtime := rpc.Runtime(v.Store.RuntimeSocket())
		defer runtime.Close()
		for wait := patience; !hard && wake.Sleep(ctx, wait, nil); wait = 10 * time.Millisecond {
			if runtime.Do(ctx, func(wire.Runtime, []byte) error { return nil }) == nil {
				close(answers)
				return
			}
		}
	}()
	select {
	case err := <-reported:
		return err
	case <-answers:
		return nil
	}
}

func awaitRuntime(ctx context.Context, shim *harmfs.Shim, failed <-chan error) error {
	for ctx.Err() == nil && shim.Flush() != nil {
		select {
		case err := <-failed:
			return err
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

// ServeRuntime is the process that a shim supervises. It ends when its standard input does, and so with the shim.
// Why it failed goes to standard output, for the shim to pass on.
func ServeRuntime(path, socket string, dashboard part.Dashboard) error {
	log := becomeDaemon("runtime")
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop()
	}()
	options := runtimeOptions(path, log, dashboard, false)
	if socket != noSocket {
		options.Shared = socket
	}
	err := runtime.Run(ctx, options)
	if err != nil {
		fmt.Print(err)
	}
	return err
}
