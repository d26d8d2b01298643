package dashboard

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// guard lets through only what comes from the page itself, or from a program that has the token. Another site can
// make a browser send requests here, and can give its own name this address.
func (s *server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Referrer-Policy", "same-origin")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		switch origin := r.Header.Get("Origin"); {
		case !isLoopback(r.Host):
			http.Error(w, "The dashboard answers only to a loopback address, or to localhost.", http.StatusForbidden)
		case origin != "" && !strings.EqualFold(origin, "http://"+r.Host):
			http.Error(w, "The dashboard takes no requests from other sites.", http.StatusForbidden)
		case !s.admits(r):
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "The token is missing, or is from before the last mount or restart. Run harmonium ui, and open the address that it prints.", http.StatusUnauthorized)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// isLoopback takes any port, since ssh may be forwarding another.
func isLoopback(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	address, err := netip.ParseAddr(name)
	return err == nil && address.IsLoopback() || strings.EqualFold(name, "localhost")
}

func (s *server) admits(r *http.Request) bool {
	given, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if given == "" && r.Method != http.MethodPost {
		given = r.URL.Query().Get("token")
	}
	is := func(token string) bool {
		return token != "" && subtle.ConstantTimeCompare([]byte(given), []byte(token)) == 1
	}
	return is(s.token) || r.URL.Path == "/metrics" && is(storedToken(s.conn.Store))
}

func storedToken(s store.Store) string {
	text, _ := config.ReadText(s.MetricsToken())
	return strings.TrimSpace(text)
}

// MetricsToken returns the token that opens the metrics and nothing else, and outlasts mounts. It makes one if need be.
func MetricsToken(s store.Store) (string, error) {
	if token := storedToken(s); token != "" {
		return token, nil
	}
	token := strings.ToLower(rand.Text())
	return token, disk.WriteFile(s.MetricsToken(), []byte(token+"\n"))
}
