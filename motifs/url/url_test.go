package url

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/motifs"
)

func noise(seed byte) []byte {
	data := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// breaking ends a response after some bytes.
type breaking struct {
	http.ResponseWriter
	left int
}

func (b *breaking) Write(p []byte) (int, error) {
	n, err := b.ResponseWriter.Write(p[:min(len(p), b.left)])
	if b.left -= n; n < len(p) {
		b.ResponseWriter.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func serve(w http.ResponseWriter, r *http.Request, version byte) {
	w.Header().Set("ETag", fmt.Sprintf(`"%d"`, version))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(noise(version)))
}

func jobFor(address string) *motifs.Job {
	return &motifs.Job{Arguments: map[string]string{"url": address}}
}

func TestDownloads(t *testing.T) {
	for name, c := range map[string]struct {
		handle  func(w http.ResponseWriter, r *http.Request, request int)
		failure string
	}{
		"a redirect": {handle: func(w http.ResponseWriter, r *http.Request, request int) {
			if request < 3 {
				http.Redirect(w, r, fmt.Sprint("/", request), http.StatusFound)
			} else {
				serve(w, r, 1)
			}
		}},
		"a link that keeps breaking": {handle: func(w http.ResponseWriter, r *http.Request, _ int) { serve(&breaking{w, 40_000}, r, 1) }},
		"a break, and no ranges": {handle: func(w http.ResponseWriter, r *http.Request, request int) {
			r.Header.Del("Range")
			serve(&breaking{w, request * 110_000}, r, 1)
		}},
		"a busy server": {handle: func(w http.ResponseWriter, r *http.Request, request int) {
			if request < 3 {
				w.WriteHeader(http.StatusServiceUnavailable)
			} else {
				serve(w, r, 1)
			}
		}},
		"a file that is served as encoded": {handle: func(w http.ResponseWriter, _ *http.Request, _ int) {
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(noise(1))
		}},
		"a new version in mid-download": {failure: "changed during the download", handle: func(w http.ResponseWriter, r *http.Request, request int) {
			serve(&breaking{w, 200_000}, r, byte(request))
		}},
		"a loop":      {failure: "redirects", handle: func(w http.ResponseWriter, r *http.Request, _ int) { http.Redirect(w, r, "/", http.StatusFound) }},
		"a dead link": {failure: "404 Not Found", handle: func(w http.ResponseWriter, r *http.Request, _ int) { http.NotFound(w, r) }},
		"a redirect to a local file": {failure: "unsupported protocol", handle: func(w http.ResponseWriter, r *http.Request, _ int) {
			http.Redirect(w, r, "file:///dev/null", http.StatusFound)
		}},
		"a stall": {failure: "sent nothing", handle: func(w http.ResponseWriter, r *http.Request, _ int) {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int32
			server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { c.handle(w, r, int(requests.Add(1))) }))
			defer server.Close()
			template := New().(*template)
			template.client.Transport.(*http.Transport).TLSClientConfig = server.Client().Transport.(*http.Transport).TLSClientConfig
			if name == "a stall" {
				template.stall = 200 * time.Millisecond
			}
			var got bytes.Buffer
			err := template.Expand(t.Context(), jobFor(server.URL+"/?token=secret"), &got)
			if c.failure == "" && (err != nil || !bytes.Equal(got.Bytes(), noise(1))) {
				t.Errorf("%d bytes, %v", got.Len(), err)
			} else if c.failure != "" && (err == nil || !strings.Contains(err.Error(), c.failure) || strings.Contains(err.Error(), "secret")) {
				t.Errorf("%v, want %q", err, c.failure)
			}
		})
	}
}

func TestRanges(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/whole" {
			r.Header.Del("Range")
		}
		serve(&breaking{w, 40_000}, r, 1)
	}))
	defer server.Close()
	got := make([]byte, 100_000)
	if err := New().(motifs.Ranger).ExpandRange(t.Context(), jobFor(server.URL), 777, got); err != nil || !bytes.Equal(got, noise(1)[777:100_777]) {
		t.Errorf("wrong bytes, or %v", err)
	}
	if err := New().(motifs.Ranger).ExpandRange(t.Context(), jobFor(server.URL+"/whole"), 777, got); err == nil {
		t.Error("the start of the file passed for a range")
	}
}

func TestWhatIsRefused(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(http.NotFoundHandler())
	untrusted.StartTLS()
	defer untrusted.Close()
	for address, want := range map[string]string{
		"file:///dev/null": "must be like", "127.0.0.1/x": "must be like", "http://": "must be like", "http://127.0.0.1/\n": "must be like",
		"http://127.0.0.1/" + strings.Repeat("x", mostBytes): "at most", untrusted.URL: "certificate",
	} {
		if err := New().Expand(t.Context(), jobFor(address), new(bytes.Buffer)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: %v", address, err)
		}
	}
}
