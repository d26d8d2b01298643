// Package dashboard is a volume's web page and its metrics. It asks the volume as any command does.
package dashboard

import (
	"context"
	"crypto/rand"
	"embed"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

//go:embed page
var page embed.FS

// scripts are joined into one, in this order, because a second request could not show the token.
var scripts = []string{"dom", "chart", "overview", "treemap", "motifs", "files", "devices", "placement", "app"}

type server struct {
	conn  *volume.Conn
	token string
}

// Serve answers those who have the token, until ctx ends.
func Serve(ctx context.Context, path string, listener net.Listener, token string) error {
	conn := volume.Volume{Store: store.Store(path)}.Connect()
	defer conn.Close()
	web := &http.Server{
		Handler: (&server{conn, token}).routes(), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10, ErrorLog: log.New(io.Discard, "", 0),
	}
	defer context.AfterFunc(ctx, func() { _ = web.Close() })()
	if err := web.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", servePage)
	mux.HandleFunc("GET /metrics", s.serveMetrics)
	for pattern, answer := range map[string]func(*call) (any, error){
		"GET /api/overview": (*call).overview, "POST /api/quota": (*call).setQuota, "POST /api/parity": (*call).setParity, "POST /api/scrub": (*call).scrub,
		"GET /api/files": (*call).files, "GET /api/file": (*call).file, "POST /api/files/{action}": (*call).act,
		"GET /api/devices": (*call).devices, "GET /api/policies": (*call).policies,
		"POST /api/policies/plan": (*call).plan, "POST /api/policies/apply": (*call).apply,
	} {
		mux.Handle(pattern, s.api(answer))
	}
	return s.guard(mux)
}

func servePage(w http.ResponseWriter, _ *http.Request) {
	read := func(name string) string {
		text, _ := page.ReadFile("page/" + name) // they are part of the binary
		return string(text)
	}
	nonce, script := rand.Text(), `"use strict";`
	for _, name := range scripts {
		script += "\n" + read(name+".js")
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", fmt.Sprintf("default-src 'none'; script-src 'nonce-%s'; style-src 'nonce-%[1]s'; img-src data:; connect-src 'self'; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'", nonce))
	_, _ = strings.NewReplacer("{{nonce}}", nonce, "{{style}}", read("style.css"), "{{script}}", script).WriteString(w, read("index.html"))
}
