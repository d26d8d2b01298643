package program

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	describeTimeout = 10 * time.Second
	mostDescription = 64 << 10
	mostExecutable  = 1 << 30
)

var templateName = lazy.Regexp(`^[a-z][a-z0-9_-]{0,63}$`)

// folders returns where a user's plug-ins may be.
func (p *Programs) folders(uid int) []string {
	if os.Geteuid() == 0 && uid != 0 {
		return []string{p.Approved}
	}
	return append(slices.Clone(p.Own), p.Approved)
}

// Names implements job.Finder.
func (p *Programs) Names(uid int) []string {
	names := []string{"command"}
	for _, folder := range p.folders(uid) {
		entries, _ := os.ReadDir(folder)
		for _, entry := range entries {
			if templateName().MatchString(entry.Name()) {
				names = append(names, entry.Name())
			}
		}
	}
	return names
}

// Find implements job.Finder. It looks anew each time, so a plug-in can be installed or upgraded at any moment.
func (p *Programs) Find(name string, uid int) (job.Template, error) {
	if name == "command" {
		return command{p}, nil
	}
	folders := p.folders(uid)
	for i := 0; i < len(folders) && templateName().MatchString(name); i++ {
		path := filepath.Join(folders[i], name)
		if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Mode()&0o111 == 0) {
			return nil, fmt.Errorf("the plug-in %s is not an executable file; run chmod +x on it", path)
		} else if err == nil {
			return plugin{p, path, uid}, errors.Join(checkTrusted(folders[i]), checkTrusted(path))
		}
	}
	if len(folders) == 1 {
		return nil, fmt.Errorf("%w in %s; on a shared volume, an administrator must approve a plug-in with harmonium motif approve", job.ErrUnknown, p.Approved)
	}
	return nil, fmt.Errorf("%w, nor a plug-in of that name in %s; harmonium motif list shows the templates", job.ErrUnknown, strings.Join(folders, " or "))
}

// checkTrusted fails if someone else could have put a program there.
func checkTrusted(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	st := info.Sys().(*syscall.Stat_t)
	ownGroup := os.Geteuid() != 0 && int(st.Gid) == os.Getegid() && st.Gid == st.Uid
	if st.Uid != 0 && int(st.Uid) != os.Geteuid() || info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && !ownGroup {
		return fmt.Errorf("%s can be changed by another user, so it is not used; correct its owner and mode, or have an administrator run harmonium motif approve", path)
	}
	return nil
}

// Approve copies a plug-in to the folder that every user's motifs may run from, and returns its new path.
func (p *Programs) Approve(path string) (string, error) {
	name := filepath.Base(path)
	if !templateName().MatchString(name) {
		return "", fmt.Errorf("%q cannot be a template's name, which has up to 64 small letters, digits, - and _; rename the file", name)
	}
	source, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer source.Close()
	if info, err := source.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > mostExecutable {
		return "", fmt.Errorf("%s is not a regular file of at most 1 GiB", path)
	}
	syscall.Umask(0o022)
	var f *os.File
	if err = os.MkdirAll(p.Approved, 0o755); err == nil {
		f, err = os.CreateTemp(p.Approved, ".approving")
	}
	if errors.Is(err, fs.ErrPermission) {
		return "", fmt.Errorf("only an administrator can write to %s; run this as root", p.Approved)
	} else if err != nil {
		return "", err
	}
	if _, err = io.Copy(f, source); err == nil {
		err = f.Chmod(0o755)
	}
	if err != nil {
		disk.Discard(f)
		return "", err
	}
	approved := filepath.Join(p.Approved, name)
	return approved, disk.Publish(f, approved)
}

type plugin struct {
	*Programs
	path string
	uid  int
}

// bounded keeps the start of what is written to it: one byte more than a description may have.
type bounded struct{ data []byte }

func (b *bounded) Write(p []byte) (int, error) {
	b.data = append(b.data, p[:min(len(p), mostDescription+1-len(b.data))]...)
	return len(p), nil
}

func (p plugin) Shape(ctx context.Context) (job.Shape, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, describeTimeout, fmt.Errorf("no answer for %v", describeTimeout))
	defer cancel()
	var answer, complaint bounded
	recipe := &wire.Recipe{Account: &wire.Account{UID: int32(p.uid), Gid: 65534}}
	j := &job.Job{Job: &wire.Job{Recipe: recipe}, Stderr: &complaint, Started: func(int, bool) error { return nil }}
	err := p.start(ctx, j, spec{Args: []string{p.path, Describe}, Dir: "/", Env: environment(recipe, "/")}, false, &answer, nil)
	var d job.Description
	if err == nil {
		d, err = parseDescription(answer.data)
	}
	if err != nil {
		return job.Shape{}, fmt.Errorf("the plug-in %s does not describe itself: %w %.200s", p.path, err, complaint.data)
	}
	return job.Shape{
		Traits:   wire.Traits{Summary: d.Summary, InputKeys: d.Inputs, Perishable: !d.Pure, WritesBack: d.Contract, CleansUp: d.CleanUp},
		Required: d.Required, Optional: d.Optional, Timeout: defaultTimeout, MostBytes: defaultBytes,
	}, nil
}

func parseDescription(answer []byte) (d job.Description, err error) {
	if len(answer) > mostDescription {
		return d, errors.New("its answer is longer than the limit of 64 KiB")
	}
	err = json.Unmarshal([]byte(strings.TrimPrefix(string(answer), "\uFEFF")), &d)
	if d.Protocol > job.Protocol { // its other fields may have other types
		err = fmt.Errorf("it speaks protocol %d, and this harmonium up to protocol %d; upgrade harmonium", d.Protocol, job.Protocol)
	} else if err == nil && d.Protocol != job.Protocol {
		err = fmt.Errorf(`it must say "protocol": %d`, job.Protocol)
	}
	return d, err
}

// Describe is the argument by which a plug-in is asked for its job.Description.
const Describe = "describe"

// Verb returns the first argument by which a plug-in is asked for an action, or "" if it never is.
func Verb(action wire.Action) string {
	return map[wire.Action]string{wire.Action_EXPAND: "expand", wire.Action_CONTRACT: "contract", wire.Action_CLEAN_UP: "cleanup"}[action]
}

func (p plugin) Run(ctx context.Context, j *job.Job, output io.Writer, _ []byte) error {
	verb := Verb(j.Action)
	if verb == "" {
		return job.ErrUnsupported
	}
	r := j.Recipe
	s := spec{Args: append([]string{p.path, verb}, job.Pairs(j.OwnArguments())...), Dir: r.Root, Env: environment(r, r.Root)}
	for _, in := range r.Inputs {
		s.Args = append(s.Args, in.Key+"="+filepath.Join(r.Root, in.Name))
	}
	return p.inMirror(ctx, j, s, output, func() io.Reader {
		if j.Action == wire.Action_CONTRACT {
			return j.Input(len(r.Inputs))
		}
		return nil
	})
}
