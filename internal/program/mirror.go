package program

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A mirror is a directory that has a job's inputs under the names that they had, and nothing else. A program that
// sees it in place of the volume gives the same output after those inputs have been renamed, changed or deleted.

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func within(path, dir string) bool { return path == dir || strings.HasPrefix(path, dir+"/") }

// inMirror runs a program that sees a mirror. Its paths are those of the recipe's root, and Output is inside that.
func (p *Programs) inMirror(ctx context.Context, j *job.Job, s spec, output io.Writer, content func() io.Reader) error {
	over := j.Recipe.Root
	if over != j.Mount && !isDir(over) || within(j.Scratch, over) {
		over = j.Mount
	}
	if over != "" && !p.NoNamespaces {
		err := p.mirrorAndStart(ctx, j, s, over, output, content())
		if !errors.Is(err, errNoNamespace) || os.Geteuid() == 0 && j.Recipe.Account.UID != 0 {
			return err
		}
		if err := disk.RemoveTree(j.Scratch); err != nil {
			return err
		}
	}
	return p.mirrorAndStart(ctx, j, s, "", output, content())
}

// mirrorAndStart mounts the mirror over a directory. Without one it gives the program copies, and rewrites its paths.
func (p *Programs) mirrorAndStart(ctx context.Context, j *job.Job, s spec, over string, output io.Writer, content io.Reader) error {
	root := j.Recipe.Root
	s.Mirror, s.Over = filepath.Join(j.Scratch, "volume"), over
	if err := errors.Join(disk.MakeDir(filepath.Dir(j.Scratch)), os.Mkdir(j.Scratch, 0o700)); err != nil {
		return err
	}
	dirs := []string{root, s.Dir, filepath.Dir(s.Output)}
	for _, in := range j.Recipe.Inputs {
		dirs = append(dirs, filepath.Dir(filepath.Join(root, in.Name)))
	}
	for _, dir := range dirs {
		if within(dir, root) {
			if err := os.MkdirAll(s.Mirror+strings.TrimPrefix(dir, root), 0o755); err != nil {
				return err
			}
		}
	}
	if err := giveAway(s.Mirror, j.Recipe.Account); err != nil {
		return err
	}
	for i, in := range j.Recipe.Inputs {
		f, err := os.OpenFile(filepath.Join(s.Mirror, in.Name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if errors.Is(err, fs.ErrExist) {
			continue // two arguments name it
		} else if err != nil {
			return err
		}
		if over != "" && j.Paths[i] != "" {
			s.Binds, err = append(s.Binds, bind{From: j.Paths[i], To: f.Name()}), f.Close()
		} else {
			err = copyInput(f, j.Input(i), in)
		}
		if err != nil {
			return err
		}
	}
	if over == "" {
		s = s.moved(root, s.Mirror)
	} else {
		s = s.moved(root, over)
	}
	return p.start(ctx, j, s, over == "", output, content)
}

func giveAway(mirror string, account *wire.Account) error {
	if os.Geteuid() != 0 || account.UID == 0 {
		return nil
	}
	return filepath.WalkDir(mirror, func(path string, _ fs.DirEntry, err error) error {
		return errors.Join(err, os.Lchown(path, int(uint32(account.UID)), int(uint32(account.Gid))))
	})
}

// copyInput also restores the attributes, which tar and gzip put in their output.
func copyInput(f *os.File, content io.Reader, in *wire.Input) error {
	_, err := io.Copy(f, content)
	_ = f.Chown(int(uint32(in.UID)), int(uint32(in.Gid))) // only root may
	return errors.Join(err, f.Chmod(fs.FileMode(in.Mode)&fs.ModePerm), f.Close(), os.Chtimes(f.Name(), time.Time{}, time.Unix(0, in.ModifiedAt)))
}

// moved returns the spec for a volume that was at one path and is to be found at another.
func (s spec) moved(from, to string) spec {
	inside, lost := within(s.Dir, from), !within(s.Dir, from) && !isDir(s.Dir)
	var olds []string
	if from != to {
		olds = append(olds, regexp.QuoteMeta(strings.ToValidUTF8(from, "\uFFFD")))
	}
	if relative, err := filepath.Rel(s.Dir, from); err == nil && !inside && (from != to || lost) {
		olds = append(olds, `(?:\./)?`+regexp.QuoteMeta(strings.ToValidUTF8(relative, "\uFFFD"))+`/`)
	}
	if len(olds) == 0 {
		return s
	}
	mention := regexp.MustCompile(`(^|[\s"'=:,<>(])(` + strings.Join(olds, "|") + `)`)
	rewrite := func(texts ...string) (rewritten []string) {
		for _, text := range texts {
			var b strings.Builder
			last := 0
			for _, at := range mention.FindAllStringSubmatchIndex(text, -1) {
				if old, rest := text[at[4]:at[5]], text[at[5]:]; strings.HasSuffix(old, "/") {
					b.WriteString(text[last:at[4]] + to + "/")
					last = at[5]
				} else if rest == "" || strings.ContainsAny(rest[:1], "/ \t\n\"':;)") {
					b.WriteString(text[last:at[4]] + to)
					last = at[5]
				}
			}
			rewritten = append(rewritten, b.String()+text[last:])
		}
		return rewritten
	}
	s.Args, s.Env, s.Output = rewrite(s.Args...), rewrite(s.Env...), rewrite(s.Output)[0]
	if inside {
		s.Dir = to + strings.TrimPrefix(s.Dir, from)
	} else if lost {
		s.Dir = to
	}
	return s
}
