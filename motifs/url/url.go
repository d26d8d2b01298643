// Package url is the template that downloads an item, over HTTP or HTTPS.
package url

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/zeebo/blake3"

	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/motifs"
)

const (
	mostBytes = 8 << 10
	// tries is how many requests in a row may bring no new bytes.
	tries        = 3
	defaultStall = 25 * time.Second
)

var errReplaced = final{errors.New("the file at the URL changed during the download; retry")}

// final is a failure that another request would not mend.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

type template struct {
	client *http.Client
	// stall is how long a server may send nothing.
	stall time.Duration
}

// New contacts nobody. The template is also a motifs.Ranger.
func New() motifs.Template {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	// Otherwise a .gz file that is served with Content-Encoding would arrive decompressed.
	transport.DisableCompression, transport.MaxIdleConnsPerHost = true, 8
	return &template{client: &http.Client{Transport: transport}, stall: defaultStall}
}

// Traits implements motifs.Template.
func (*template) Traits() motifs.Traits {
	return motifs.Traits{Summary: "the file at url=URL, over HTTP or HTTPS", Required: []string{"url"}}
}

// get returns a response whose body fails once the server has stalled.
func (t *template) get(ctx context.Context, job *motifs.Job, header http.Header) (*http.Response, error) {
	address := job.Arguments["url"]
	parsed, err := url.Parse(address)
	if len(address) > mostBytes {
		return nil, final{fmt.Errorf("the URL has %d bytes, and may have at most %d", len(address), mostBytes)}
	} else if err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		return nil, final{errors.New("the URL must be like https://host/path or http://host/path")}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		cancel(nil)
		return nil, final{err}
	}
	request.Header = header
	header.Set("User-Agent", "harmonium")
	watchdog := time.AfterFunc(t.stall, func() { cancel(final{fmt.Errorf("%s sent nothing for %v", parsed.Host, t.stall)}) })
	response, err := t.client.Do(request)
	if watchdog.Stop(); err != nil {
		if failure, ok := errors.AsType[*url.Error](err); ok {
			err = failure.Err // without the URL, which may hold a token
		}
		defer cancel(nil)
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	response.Body = &watched{ReadCloser: response.Body, ctx: ctx, cancel: cancel, watchdog: watchdog, stall: t.stall}
	if code := response.StatusCode; code != http.StatusOK && (code != http.StatusPartialContent || header.Get("Range") == "") {
		response.Body.Close()
		if err = fmt.Errorf("%s answered %d %s", parsed.Host, code, http.StatusText(code)); code < 500 && code != http.StatusTooManyRequests {
			err = final{err}
		}
		return nil, err
	}
	return response, nil
}

type watched struct {
	io.ReadCloser
	ctx      context.Context
	cancel   context.CancelCauseFunc
	watchdog *time.Timer
	stall    time.Duration
}

func (w *watched) Read(p []byte) (int, error) {
	w.watchdog.Reset(w.stall)
	defer w.watchdog.Stop()
	n, err := w.ReadCloser.Read(p)
	if err != nil && w.ctx.Err() != nil {
		err = context.Cause(w.ctx)
	}
	return n, err
}

func (w *watched) Close() error {
	defer w.cancel(nil)
	return w.ReadCloser.Close()
}

// persist makes attempts for as long as they get somewhere.
func persist(ctx context.Context, attempt func() (progress bool, err error)) error {
	for failures := 0; ; {
		progress, err := attempt()
		if failures++; progress {
			failures = 0
		}
		if err == nil || !progress && errors.As(err, &final{}) || failures == tries {
			return err
		}
		if !wake.Sleep(ctx, time.Duration(failures*failures)*100*time.Millisecond, nil) {
			return err
		}
	}
}

func startsAt(response *http.Response, offset int64) bool {
	return response.StatusCode == http.StatusPartialContent && strings.HasPrefix(response.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", offset))
}

// download is what has arrived so far.
type download struct {
	output io.Writer
	bytes  int64
	sum    *blake3.Hasher
	// version is what the server calls this content, and size its length or -1.
	version string
	size    int64
	refused error
}

func (d *download) Write(p []byte) (n int, err error) {
	n, d.refused = d.output.Write(p)
	_, _ = d.sum.Write(p[:n])
	d.bytes += int64(n)
	return n, d.refused
}

// Expand implements motifs.Template. A broken download goes on where it stopped.
func (t *template) Expand(ctx context.Context, job *motifs.Job, output io.Writer) error {
	d := &download{output: output, sum: blake3.New()}
	return persist(ctx, func() (bool, error) {
		before := d.bytes
		err := t.resume(ctx, job, d)
		if d.refused != nil {
			return false, final{d.refused}
		}
		return d.bytes > before, err
	})
}

func (t *template) resume(ctx context.Context, job *motifs.Job, d *download) error {
	header := http.Header{}
	if d.bytes > 0 {
		if header.Set("Range", fmt.Sprintf("bytes=%d-", d.bytes)); d.version != "" {
			header.Set("If-Range", d.version)
		}
	}
	response, err := t.get(ctx, job, header)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode == http.StatusOK:
		again := blake3.New()
		if _, err := io.CopyN(again, response.Body, d.bytes); err != nil {
			return err
		} else if !bytes.Equal(again.Sum(nil), d.sum.Sum(nil)) {
			return errReplaced
		}
		if d.version, d.size = response.Header.Get("ETag"), response.ContentLength; d.version == "" || strings.HasPrefix(d.version, "W/") {
			d.version = response.Header.Get("Last-Modified")
		}
	case !startsAt(response, d.bytes), d.size >= 0 && !strings.HasSuffix(response.Header.Get("Content-Range"), fmt.Sprintf("/%d", d.size)):
		return errReplaced
	}
	if _, err = io.CopyBuffer(d, response.Body, make([]byte, 256<<10)); err == nil && d.bytes < d.size {
		err = io.ErrUnexpectedEOF // a server may send less than the range that it was asked for
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the server ended the download early")
	}
	return err
}

// ExpandRange implements motifs.Ranger.
func (t *template) ExpandRange(ctx context.Context, job *motifs.Job, offset int64, dst []byte) error {
	return persist(ctx, func() (bool, error) {
		response, err := t.get(ctx, job, http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", offset, offset+int64(len(dst))-1)}})
		if err != nil {
			return false, err
		}
		defer response.Body.Close()
		if !startsAt(response, offset) {
			return false, final{errors.New("the server does not serve ranges")}
		}
		n, err := io.ReadFull(response.Body, dst)
		offset, dst = offset+int64(n), dst[n:]
		return n > 0, err
	})
}
