// Package login opens the object store at a remote's URL, with the credentials that an environment names.
package login

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
	"github.com/harmonium-fs/harmonium/internal/objstore/patient"
	"github.com/harmonium-fs/harmonium/internal/objstore/s3"
	"github.com/harmonium-fs/harmonium/internal/objstore/sftp"
)

// Environment returns those of this process's variables that tell how to log in at a URL.
func Environment(u *url.URL) map[string]string {
	environment := map[string]string{}
	for _, name := range map[string][]string{
		"sftp": {"HOME", "SSH_AUTH_SOCK"},
		"s3": {
			"HOME", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE",
			"AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3",
		},
	}[u.Scheme] {
		if value := os.Getenv(name); value != "" {
			environment[name] = value
		}
	}
	if file := environment["AWS_SHARED_CREDENTIALS_FILE"]; file != "" {
		environment["AWS_SHARED_CREDENTIALS_FILE"], _ = filepath.Abs(file)
	}
	return environment
}

// Open logs in as the environment says. With fallback it then tries the daemon's own, which is that of the
// last mount and so may be newer.
func Open(o keeping.RemoteOptions, environment map[string]string, fallback bool) (*patient.Store, error) {
	u, err := config.ParseURL(o.Remote.URL)
	if err != nil {
		return nil, err
	}
	environments := []map[string]string{environment}
	if fallback {
		environments = append(environments, Environment(u))
	}
	var backend objstore.Store = directory.Store(u.Path)
	switch u.Scheme {
	case config.PeerScheme:
		if backend = o.Backend; backend == nil {
			return nil, errors.New("only a member of a group can use another's disk")
		}
	case "sftp":
		backend = sftp.New(sftpConfig(u, environments))
	case "s3":
		if backend, err = s3.New(s3Config(u, environments)); err != nil {
			return nil, err
		}
	}
	return patient.New(backend, patient.Options{Stall: o.Stall, Upload: o.Remote.Upload, Download: o.Remote.Download}), nil
}

func s3Config(u *url.URL, environments []map[string]string) s3.Config {
	query, first := u.Query(), environments[0]
	endpointOf := func(environment map[string]string) string {
		return cmp.Or(environment["AWS_ENDPOINT_URL_S3"], environment["AWS_ENDPOINT_URL"])
	}
	c := s3.Config{
		Endpoint: cmp.Or(query.Get("endpoint"), endpointOf(first)),
		Region:   cmp.Or(query.Get("region"), first["AWS_REGION"], first["AWS_DEFAULT_REGION"]),
		Bucket:   u.Host, Prefix: u.Path,
	}
	for i, environment := range environments {
		// Credentials that come with another server's address are not for this one.
		if other := endpointOf(environment); i == 0 || other == c.Endpoint || other == "" && query.Has("endpoint") {
			c.Credentials = append(c.Credentials, s3.CredentialsFrom(environment))
		}
	}
	c.Credentials = slices.Compact(c.Credentials)
	return c
}

func sftpConfig(u *url.URL, environments []map[string]string) sftp.Config {
	c := sftp.Config{Address: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "22")), User: u.User.Username(), Dir: cmp.Or(u.Path, ".")}
	if relative, ok := strings.CutPrefix(c.Dir+"/", "/~/"); ok {
		c.Dir = "./" + relative
	}
	home := environments[0]["HOME"]
	if me, err := user.Current(); err == nil {
		c.User, home = cmp.Or(c.User, me.Username), cmp.Or(home, me.HomeDir)
	}
	// An option names a file in place of the usual ones. A relative one is in ~/.ssh.
	files := func(option string, usual ...string) []string {
		if given := u.Query()[option]; given != nil {
			usual = given
		}
		for i, name := range usual {
			if inHome, ok := strings.CutPrefix(name, "~/"); ok {
				usual[i] = filepath.Join(home, inHome)
			} else if !filepath.IsAbs(name) {
				usual[i] = filepath.Join(home, ".ssh", name)
			}
		}
		return usual
	}
	c.KnownHosts = files("known_hosts", "known_hosts", "/etc/ssh/ssh_known_hosts")
	c.Identities = files("identity", "id_ed25519", "id_ecdsa", "id_rsa")
	c.NamedKnownHosts, c.NamedIdentities = u.Query().Has("known_hosts"), u.Query().Has("identity")
	for _, environment := range environments {
		c.Agents = append(c.Agents, environment["SSH_AUTH_SOCK"])
	}
	return c
}
