package test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// A site is a place for a remote: a directory, or a real server behind a proxy.
type site struct {
	t   *testing.T
	url string
	// data is where its objects end up.
	data   string
	server *rig.Server
	proxy  *rig.Proxy
}

func directorySite(t *testing.T) *site {
	data := filepath.Join(tempDir(t), "usb disk")
	must(t, os.Mkdir(data, 0o755))
	return &site{t: t, url: "file://" + data, data: data}
}

func behindProxy(t *testing.T, server *rig.Server) *site {
	t.Cleanup(server.Close)
	proxy, err := rig.NewProxy(server.Address, *seed)
	must(t, err)
	t.Cleanup(proxy.Close)
	return &site{t: t, data: server.Data, server: server, proxy: proxy}
}

func s3Site(t *testing.T) *site {
	rig.NeedTools(t, "versitygw")
	server, err := rig.StartS3(tempDir(t))
	must(t, err)
	s := behindProxy(t, server)
	s.url = "s3://" + rig.Bucket + "/home?endpoint=http://" + s.proxy.Address
	return s
}

func sftpSite(t *testing.T) *site {
	rig.NeedTools(t, "/usr/sbin/sshd", "ssh-keygen")
	server, err := rig.StartSSH(tempDir(t))
	must(t, err)
	s := behindProxy(t, server.Server)
	known, err := server.KnownHosts(s.proxy.Address)
	must(t, err)
	s.url = "sftp://" + server.User + "@" + s.proxy.Address + s.data + "?identity=" + server.Identity + "&known_hosts=" + known
	return s
}

func onEveryBackEnd(t *testing.T, test func(*testing.T, *site)) {
	for name, start := range map[string]func(*testing.T) *site{"directory": directorySite, "sftp": sftpSite, "s3": s3Site} {
		t.Run(name, func(t *testing.T) { test(t, start(t)) })
	}
}

// add gives the credentials to this one command, so they must reach the daemon and outlast it.
func (s *site) add(v *vol, name string, flags ...string) string {
	s.t.Helper()
	credentials := []string{"AWS_ACCESS_KEY_ID=" + rig.AccessKey, "AWS_SECRET_ACCESS_KEY=" + rig.SecretKey}
	return succeed(s.t, "env", slices.Concat(credentials, v.launcher, []string{"harmonium", "remote", "add", v.dir, name, s.url}, flags)...)
}

func (s *site) serve(v *vol) *vol {
	s.add(v, "far")
	v.remote = s
	return v
}

// down takes the site away or brings it back. A directory leaves an empty mount point behind.
func (s *site) down(down bool) {
	switch {
	case s.proxy != nil:
		s.proxy.Set(rig.Faults{Down: down})
	case down:
		_, _ = os.Rename(s.data, s.data+".away"), os.Mkdir(s.data, 0o755)
	default:
		if err := os.Remove(s.data); err != nil {
			s.t.Errorf("something was written to the bare mount point: %v", err)
		}
		_ = os.Rename(s.data+".away", s.data)
	}
}

// trouble cuts connections, delays them and takes the site away for moments, until ctx ends.
func (s *site) trouble(ctx context.Context) {
	for turn := 0; ctx.Err() == nil; turn++ {
		if s.proxy != nil {
			s.proxy.Set(rig.Faults{CutEvery: 4 * mib, Latency: time.Millisecond})
		}
		select {
		case <-ctx.Done():
		case <-time.After([]time.Duration{600, 1800}[turn%2] * time.Millisecond): // a busy machine needs the longer one to log in
		}
		s.down(true)
		time.Sleep(60 * time.Millisecond)
		s.down(false)
	}
}

// objects returns the size of each file at the site, apart from the S3 server's own.
func (s *site) objects() map[string]int64 {
	sizes := map[string]int64{}
	_ = filepath.WalkDir(s.data, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && !strings.Contains(path, "/.sgwtmp/") {
			if info, err := entry.Info(); err == nil {
				sizes[path] = info.Size()
			}
		}
		return nil
	})
	return sizes
}

func (s *site) bytes() (total int64) {
	for _, size := range s.objects() {
		total += size
	}
	return total
}

func (s *site) packs() (paths []string) {
	for path := range s.objects() {
		if strings.HasSuffix(path, ".pack") {
			paths = append(paths, path)
		}
	}
	return paths
}

// readTimeout is short only for the steps that are to time out, because a healthy one may be slow on a busy machine.
func (v *vol) readTimeout(limit time.Duration) {
	v.t.Helper()
	harmonium(v.t, "set", v.dir, fmt.Sprint("read_timeout=", limit))
	v.status() // it applies the settings
}

// usualTimeout is the default read_timeout.
const usualTimeout = 30 * time.Second

// configure puts lines in the volume's settings: keys at the top, tables at the end.
func (v *vol) configure(top, tables string) {
	v.t.Helper()
	path := filepath.Join(v.store, "harmonium.toml")
	old, err := os.ReadFile(path)
	must(v.t, err, os.WriteFile(path+".new", []byte(top+"\n"+string(old)+tables+"\n"), 0o600), os.Rename(path+".new", path))
	if attention := strings.Join(v.status().Attention, "\n"); strings.Contains(attention, "settings") {
		v.t.Fatal(attention)
	}
}
