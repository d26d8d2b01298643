package program

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/lazy"
)

// A supervisor reads its spec from standard input, and ends the program when that closes. It writes why the program
// failed to verdictFD, and gives it contentFD as its standard input.
const (
	verdictFD, contentFD = 3, 4
	// noNamespace is the verdict of one that could not hide the volume.
	noNamespace = "no mount namespace"
	// executable is the verdict of one that has passed on an output file with that mode.
	executable = "executable"
)

type spec struct {
	Args, Env []string
	Dir       string
	// With Over set, Mirror is mounted there, after each of Binds.
	Mirror, Over string
	Binds        []bind
	// Output, if set, is the file to pass on in place of standard output.
	Output    string
	MostBytes int64
	Content   bool
	User      *syscall.Credential
}

type bind struct{ From, To string }

// Supervise is the process between a runtime and a program. It leads the program's session and inherits its orphans,
// so that it can end them all, also when the runtime is killed.
func Supervise() {
	runtime.LockOSThread() // capabilities are a thread's
	unix.CloseOnExec(verdictFD)
	unix.CloseOnExec(contentFD)
	var s spec
	err := gob.NewDecoder(os.Stdin).Decode(&s)
	if err == nil && s.Over != "" && s.hide() != nil {
		err = errors.New(noNamespace)
	}
	if err == nil {
		err = s.run()
	}
	if err != nil {
		fmt.Fprint(os.NewFile(verdictFD, "verdict"), err)
		os.Exit(1)
	}
	if info, err := os.Stat(s.Output); err == nil && info.Mode()&0o100 != 0 {
		fmt.Fprint(os.NewFile(verdictFD, "verdict"), executable)
	}
	os.Exit(0)
}

// hide leaves only the inputs in sight where the volume was, and those read-only.
func (s *spec) hide() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return err
	}
	for _, b := range s.Binds {
		fd, err := unix.Openat2(unix.AT_FDCWD, b.From, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS})
		if err != nil {
			return err
		}
		err = unix.Mount("/proc/self/fd/"+strconv.Itoa(fd), b.To, "", unix.MS_BIND, "")
		if unix.Close(fd); err == nil {
			err = unix.MountSetattr(unix.AT_FDCWD, b.To, 0, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
		}
		if err != nil {
			return err
		}
	}
	return unix.Mount(s.Mirror, s.Over, "", unix.MS_BIND|unix.MS_REC, "")
}

func (s *spec) become() error {
	err := errors.Join(unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0), unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))
	if err == nil && s.User != nil {
		groups := make([]int, len(s.User.Groups))
		for i, group := range s.User.Groups {
			groups[i] = int(group)
		}
		err = errors.Join(syscall.Setgroups(groups), syscall.Setgid(int(s.User.Gid)), syscall.Setuid(int(s.User.Uid)))
	}
	if err == nil && s.Output != "" {
		limit := uint64(s.MostBytes) + 1 // the runtime refuses what is over
		_ = unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: limit})
	}
	if err != nil {
		return fmt.Errorf("it cannot be run as its user: %w", err)
	}
	unix.Umask(0o022)
	os.Clearenv()
	for _, pair := range s.Env {
		key, value, _ := strings.Cut(pair, "=")
		_ = os.Setenv(key, value)
	}
	return os.Chdir(s.Dir)
}

func (s *spec) run() error {
	if err := s.become(); err != nil {
		return err
	}
	command := exec.Command(s.Args[0], s.Args[1:]...)
	if errors.Is(command.Err, exec.ErrDot) {
		command.Err = nil // the user's own PATH asks for it
	}
	if command.Stdout, command.Stderr = os.Stdout, os.Stderr; s.Output != "" {
		command.Stdout = os.Stderr
	}
	if s.Content {
		command.Stdin = os.NewFile(contentFD, "content")
	}
	if err := command.Start(); err != nil {
		return fmt.Errorf("%q cannot be started: %w", s.Args[0], errors.Unwrap(err))
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		endChildren()
		os.Exit(1)
	}()
	err := command.Wait()
	endChildren()
	if s.Output == "" && err == nil {
		return nil
	}
	// An output that has hit its limit is passed on, for the runtime to refuse.
	if info, missing := os.Stat(s.Output); err != nil && (missing != nil || info.Size() <= s.MostBytes) {
		return fmt.Errorf("%q ended with %w", filepath.Base(s.Args[0]), err)
	}
	output, failure := os.OpenFile(s.Output, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if failure != nil {
		return fmt.Errorf("%q did not write its output file: %w", filepath.Base(s.Args[0]), failure)
	}
	_, failure = io.Copy(os.Stdout, output)
	return errors.Join(failure, err)
}

var parentOf = lazy.Regexp(`(?s)^.*\) \S (\d+) `)

// endChildren kills this process's children, and then those that it inherits from them.
func endChildren() {
	for self := strconv.Itoa(os.Getpid()); ; {
		if _, err := unix.Wait4(-1, nil, unix.WNOHANG, nil); errors.Is(err, unix.ECHILD) {
			return
		}
		processes, _ := filepath.Glob("/proc/[0-9]*")
		for _, process := range processes {
			stat, _ := os.ReadFile(process + "/stat")
			if match := parentOf().FindSubmatch(stat); match != nil && string(match[1]) == self {
				pid, _ := strconv.Atoi(filepath.Base(process))
				_ = unix.Kill(pid, unix.SIGKILL)
			}
		}
		_, _ = unix.Wait4(-1, nil, 0, nil)
	}
}
