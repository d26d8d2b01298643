package objstore_test

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/conformance"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
	"github.com/harmonium-fs/harmonium/internal/objstore/patient"
	"github.com/harmonium-fs/harmonium/internal/objstore/s3"
	"github.com/harmonium-fs/harmonium/internal/objstore/sftp"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func sample(length int) []byte { return bytes.Repeat([]byte("0123456789"), length/10) }

func proxy(t *testing.T, server *rig.Server) *rig.Proxy {
	t.Cleanup(server.Close)
	p, err := rig.NewProxy(server.Address, 1)
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

func s3Server(t *testing.T) (s3.Config, string, *rig.Proxy) {
	rig.NeedTools(t, "versitygw")
	server, err := rig.StartS3(t.TempDir())
	must(t, err)
	p := proxy(t, server)
	return s3.Config{
		Endpoint: "http://" + p.Address, Bucket: rig.Bucket, Prefix: "/a b+é/",
		Credentials: []s3.Credentials{{AccessKey: rig.AccessKey, SecretKey: rig.SecretKey}},
	}, server.Data + "/a b+é", p
}

func sshServer(t *testing.T) (sftp.Config, string, *rig.Proxy) {
	rig.NeedTools(t, "/usr/sbin/sshd", "ssh-keygen")
	server, err := rig.StartSSH(t.TempDir())
	must(t, err)
	p := proxy(t, server.Server)
	known, err := server.KnownHosts(p.Address)
	must(t, err)
	return sftp.Config{Address: p.Address, User: server.User, Dir: server.Data, KnownHosts: []string{known}, Identities: []string{server.Identity}}, server.Data, p
}

func TestEveryBackEndConforms(t *testing.T) {
	for name, open := range map[string]func(*testing.T) (objstore.Store, string, *rig.Proxy){
		"directory": func(t *testing.T) (objstore.Store, string, *rig.Proxy) {
			dir := t.TempDir()
			return directory.Store(dir), dir, nil
		},
		"sftp": func(t *testing.T) (objstore.Store, string, *rig.Proxy) {
			config, data, p := sshServer(t)
			return sftp.New(config), data, p
		},
		"s3": func(t *testing.T) (objstore.Store, string, *rig.Proxy) {
			config, data, p := s3Server(t)
			store, err := s3.New(config)
			must(t, err)
			return store, data, p
		},
	} {
		t.Run(name, func(t *testing.T) { conformance.Run(t, open) })
	}
}

func TestBandwidthIsLimitedWithoutLookingLikeAStall(t *testing.T) {
	store := patient.New(directory.Store(t.TempDir()), patient.Options{Stall: 5 * time.Second, Upload: 1 << 20, Download: 1 << 20})
	data, start := make([]byte, 768<<10), time.Now()
	must(t, store.Put(t.Context(), "x", data, nil), store.Get(t.Context(), "x", 0, data, nil))
	if took := time.Since(start); took < time.Second {
		t.Errorf("it took only %v", took)
	}
}

func TestS3Refusals(t *testing.T) {
	good, _, _ := s3Server(t)
	file := filepath.Join(t.TempDir(), "credentials")
	must(t, os.WriteFile(file, []byte("[p]\r\naws_access_key_id = "+rig.AccessKey+"\r\naws_secret_access_key = "+rig.SecretKey+"\r\n"), 0o600))
	wrong := s3.Credentials{AccessKey: rig.AccessKey, SecretKey: "wrong"}
	for want, change := range map[string]func(*s3.Config){
		"refuses the credentials":  func(c *s3.Config) { c.Credentials = []s3.Credentials{wrong} },
		"there is no bucket":       func(c *s3.Config) { c.Bucket = "absent" },
		"there are no credentials": func(c *s3.Config) { c.Credentials = []s3.Credentials{{File: file, Profile: "other"}} },
		"":                         func(c *s3.Config) { c.Credentials = []s3.Credentials{wrong, {File: file, Profile: "p"}} },
	} {
		config := good
		change(&config)
		store, err := s3.New(config)
		must(t, err)
		err = store.Put(t.Context(), "x", sample(10), nil)
		if (err == nil) != (want == "") || err != nil && (!errors.Is(err, objstore.ErrRefused) || !strings.Contains(err.Error(), want)) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestThrottlingIsWaitedOut(t *testing.T) {
	config, _, _ := s3Server(t)
	endpoint, _ := url.Parse(config.Endpoint)
	var requests atomic.Int64
	throttle := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1)%3 != 0 {
			http.Error(w, "<Error><Code>SlowDown</Code></Error>", http.StatusServiceUnavailable)
			return
		}
		httputil.NewSingleHostReverseProxy(endpoint).ServeHTTP(w, r)
	}))
	defer throttle.Close()
	config.Endpoint, config.Region = throttle.URL, "us-east-1"
	inner, err := s3.New(config)
	must(t, err)
	store, got := patient.New(inner, patient.Options{Stall: time.Minute}), make([]byte, 1000)
	must(t, store.Put(context.Background(), "x", sample(1000), nil), store.Get(t.Context(), "x", 0, got, nil))
	if !bytes.Equal(got, sample(1000)) || requests.Load() != 6 {
		t.Errorf("%d requests", requests.Load())
	}
}

func TestSSHRefusals(t *testing.T) {
	good, data, p := sshServer(t)
	line, _ := os.ReadFile(good.KnownHosts[0])
	otherKey, _ := os.ReadFile(data + "/../user.pub")
	changed := filepath.Join(t.TempDir(), "known_hosts")
	must(t, os.WriteFile(changed, append(line[:bytes.IndexByte(line, ' ')+1], otherKey...), 0o600))
	for want, change := range map[string]func(*sftp.Config){
		"is not in /nonexistent":         func(c *sftp.Config) { c.KnownHosts = []string{"/nonexistent"} },
		"is not the one in known_hosts":  func(c *sftp.Config) { c.KnownHosts = []string{changed} },
		"accepts none of the keys for u": func(c *sftp.Config) { c.Identities = []string{data + "/../host"} },
	} {
		config := good
		change(&config)
		if _, err := sftp.New(config).Stat(t.Context(), "x"); !errors.Is(err, objstore.ErrRefused) || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), p.Address) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
