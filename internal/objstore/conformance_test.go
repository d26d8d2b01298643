package objstore_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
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

func noise(length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(length)}).Read(data)
	return data
}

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

// eachBackEnd gives a test a store with the directory "d", where the store's files are, and its proxy if it has one.
func eachBackEnd(t *testing.T, test func(t *testing.T, store objstore.Store, data string, p *rig.Proxy)) {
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
		t.Run(name, func(t *testing.T) {
			store, data, p := open(t)
			defer store.Close()
			must(t, store.MakeDir(t.Context(), "d"), store.MakeDir(t.Context(), "d"))
			test(t, store, data, p)
		})
	}
}

func TestObjectsComeBackInAnyRange(t *testing.T) {
	eachBackEnd(t, func(t *testing.T, store objstore.Store, _ string, _ *rig.Proxy) {
		ctx, data := t.Context(), noise(3<<20+17)
		paced := 0
		must(t, store.Put(ctx, "d/x", noise(5), nil), store.Put(ctx, "d/x", data, func(n int) error { paced += n; return nil }))
		if info, err := store.Stat(ctx, "d/x"); err != nil || info.Size != int64(len(data)) || paced != len(data) {
			t.Errorf("%+v, %v, paced %d", info, err, paced)
		}
		var readers sync.WaitGroup
		for _, r := range [][2]int{{0, len(data)}, {0, 1}, {1, 1}, {len(data) - 1, 1}, {70000, 1 << 20}} {
			readers.Go(func() {
				got := make([]byte, r[1])
				if err := store.Get(ctx, "d/x", int64(r[0]), got, nil); err != nil || !bytes.Equal(got, data[r[0]:][:r[1]]) {
					t.Errorf("range %v: wrong bytes (%v)", r, err)
				}
			})
		}
		readers.Wait()
		for _, offset := range []int{len(data) - 5, len(data), len(data) + 9} {
			if err := store.Get(ctx, "d/x", int64(offset), make([]byte, 10), nil); !errors.Is(err, objstore.ErrShort) {
				t.Errorf("a range at %d: %v", offset, err)
			}
		}
		must(t, store.Delete(ctx, "d"), store.Delete(ctx, "d/x"), store.Delete(ctx, "d/x"))
		_, statErr := store.Stat(ctx, "d/x")
		if err := store.Get(ctx, "d/x", 0, make([]byte, 1), nil); !errors.Is(err, objstore.ErrNotFound) || !errors.Is(statErr, objstore.ErrNotFound) {
			t.Errorf("a deleted object: %v, %v", err, statErr)
		}
	})
}

func TestAListingHasEveryPageAndOnlyItsOwnDirectory(t *testing.T) {
	eachBackEnd(t, func(t *testing.T, store objstore.Store, data string, _ *rig.Proxy) {
		ctx := t.Context()
		must(t, store.MakeDir(ctx, "d/sub"), store.MakeDir(ctx, "dd"), store.Put(ctx, "d/sub/x", noise(1), nil), store.Put(ctx, "dd/x", noise(1), nil))
		const count = 2100
		for i := range count {
			must(t, os.WriteFile(filepath.Join(data, "d", fmt.Sprint(i)), []byte(fmt.Sprint(i)), 0o600))
		}
		infos, err := store.List(ctx, "d")
		names := map[string]bool{}
		for _, info := range infos {
			if info.Size == int64(len(info.Name)) {
				names[info.Name] = true
			}
		}
		if err != nil || len(infos) != count || len(names) != count {
			t.Errorf("%d objects, %d as they should be, %v", len(infos), len(names), err)
		}
	})
}

func TestAnInterruptedPutLeavesNoObject(t *testing.T) {
	eachBackEnd(t, func(t *testing.T, store objstore.Store, _ string, _ *rig.Proxy) {
		sent := 0
		err := store.Put(t.Context(), "d/x", noise(2<<20), func(n int) error {
			if sent += n; sent > 1<<20 {
				return errors.New("interrupted")
			}
			return nil
		})
		if _, statErr := store.Stat(t.Context(), "d/x"); err == nil || !errors.Is(statErr, objstore.ErrNotFound) {
			t.Errorf("%v, then %v", err, statErr)
		}
	})
}

// A broken connection must never pass for an answer: "missing" and "short" would be taken for damage.
func TestFaultsInTheConnection(t *testing.T) {
	eachBackEnd(t, func(t *testing.T, inner objstore.Store, _ string, p *rig.Proxy) {
		if p == nil {
			t.Skip("it has no connection")
		}
		ctx, data := t.Context(), noise(300<<10)
		store := patient.New(inner, patient.Options{Stall: 2 * time.Second})
		for i := range 3 {
			must(t, store.Put(ctx, fmt.Sprint("d/", i), data, nil))
		}
		p.Set(rig.Faults{CutEvery: 400 << 10})
		for i := range 60 {
			got := make([]byte, len(data))
			putErr, getErr := inner.Put(ctx, "d/1", data, nil), inner.Get(ctx, "d/1", 0, got, nil)
			if err := errors.Join(putErr, getErr); getErr == nil && !bytes.Equal(got, data) ||
				errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) || errors.Is(err, objstore.ErrRefused) {
				t.Fatalf("round %d: %v", i, err)
			}
		}
		p.Set(rig.Faults{Hang: true})
		if err := store.Get(ctx, "d/0", 0, make([]byte, 10), nil); !errors.As(err, new(patient.Stall)) || p.Cuts.Load() < 10 {
			t.Errorf("%v, after %d cuts", err, p.Cuts.Load())
		}
		p.Set(rig.Faults{})
		must(t, store.Get(ctx, "d/0", 0, make([]byte, 10), nil))
	})
}

func TestBandwidthIsLimitedWithoutLookingLikeAStall(t *testing.T) {
	store := patient.New(directory.Store(t.TempDir()), patient.Options{Stall: 5 * time.Second, Upload: 1 << 20, Download: 1 << 20})
	data, start := noise(768<<10), time.Now()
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
		err = store.Put(t.Context(), "x", noise(10), nil)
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
	must(t, store.Put(context.Background(), "x", noise(1000), nil), store.Get(t.Context(), "x", 0, got, nil))
	if !bytes.Equal(got, noise(1000)) || requests.Load() != 6 {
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
