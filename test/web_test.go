package test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A web is a server of files that can change and vanish.
type web struct {
	*httptest.Server
	files sync.Map
	// requests and sent count what it has served.
	requests, sent atomic.Int64
	noRanges       atomic.Bool
}

type countingWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (c countingWriter) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.ResponseWriter.Write(p)
}

func newWeb(t *testing.T) *web {
	w := &web{}
	w.Server = httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if w.requests.Add(1); w.noRanges.Load() {
			r.Header.Del("Range")
		}
		if data, found := w.files.Load(r.URL.Path[1:]); found {
			http.ServeContent(countingWriter{out, &w.sent}, r, "", time.Time{}, bytes.NewReader(data.([]byte)))
		} else {
			http.NotFound(out, r)
		}
	}))
	t.Cleanup(w.Close)
	return w
}

// put returns the file's URL.
func (w *web) put(name string, data []byte) string {
	w.files.Store(name, data)
	return w.URL + "/" + name
}
