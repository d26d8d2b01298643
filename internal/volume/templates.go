package volume

import (
	"context"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/program"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/compress"
	"github.com/harmonium-fs/harmonium/motifs/gzip"
	"github.com/harmonium-fs/harmonium/motifs/remote"
	"github.com/harmonium-fs/harmonium/motifs/url"
	"github.com/harmonium-fs/harmonium/replicate"
	"github.com/harmonium-fs/harmonium/runtime"
)

// Programs returns the templates that run programs, with the folders of this process's user.
func Programs() *program.Programs {
	p := &program.Programs{
		Supervisor: func() *exec.Cmd { return self(ProgramCommand) }, Approved: "/etc/harmonium/templates",
		NoNamespaces: os.Getenv("HARMONIUM_NO_NAMESPACES") != "",
	}
	if settings, err := os.UserConfigDir(); err == nil {
		p.Own = []string{filepath.Join(settings, "harmonium", "templates")}
	}
	if approved := os.Getenv("HARMONIUM_APPROVED_TEMPLATES"); filepath.IsAbs(approved) {
		p.Approved = approved
	}
	return p
}

func runtimeOptions(store string, log *slog.Logger, dashboard part.Dashboard, passive bool) runtime.Options {
	own := part.New(func(s *part.Set) { s.Programs, s.Dashboard, s.Passive = Programs(), dashboard, passive })
	return runtime.Options{
		Store: store, Parts: []runtime.Part{compress.Part(), remote.Part(), replicate.Part(), own}, Log: log,
		Templates: inProcess(),
	}
}

func inProcess() map[string]motifs.Template {
	return map[string]motifs.Template{"url": url.New(), "gzip": gzip.Compress{}, "gunzip": gzip.Decompress{}}
}

// Templates lists those of the volume that this process is in or, outside any, those that a new one would have.
func Templates(ctx context.Context) ([]*wire.Traits, error) {
	v, _, err := Find(".")
	if err != nil {
		return job.Catalog{InProcess: inProcess(), Programs: Programs()}.List(ctx, &wire.Account{UID: int32(os.Geteuid())}), nil
	}
	c := v.ConnectForMotifs()
	defer c.Close()
	return Ask(ctx, c, func(r wire.Runtime) ([]*wire.Traits, error) { return r.Templates(ctx, "") })
}
