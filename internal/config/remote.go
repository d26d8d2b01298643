package config

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/size"
)

// The keys of a remote's table.
const (
	URL           = "url"
	Encrypt       = "encrypt"
	UploadLimit   = "upload_limit"
	DownloadLimit = "download_limit"
	PolicyOnly    = "policy_only"
)

const (
	maxRemotes = 64
	maxURL     = 2048
	// leastRate lets one chunk through in a time that a read can be told to wait.
	leastRate = 1 << 10
	// leastRead is the most that a read must fetch, with as much again to spare.
	leastRead = 2 << 20
)

// Remote is a place outside the store that keeps copies.
type Remote struct {
	Name, URL string
	Encrypt   bool
	// Upload and Download are bytes a second. 0 is no limit.
	Upload, Download int64
	// Attributes are for policies. With PolicyOnly, it takes neither contracted items nor backups.
	Attributes []string
	PolicyOnly bool
}

// PeerScheme is that of a remote which the planner adds for what one member lends. Its host is the member's ID.
const PeerScheme = "peer"

var remoteName = lazy.Regexp(`^[a-z0-9][a-z0-9_-]{0,31}$`)

// RemoteName checks a remote's name, which may be in any letter case, and returns it in lower case.
func RemoteName(name string) (string, error) {
	if lower := strings.ToLower(name); remoteName().MatchString(lower) {
		return lower, nil
	}
	return "", fmt.Errorf("%.40q cannot name a remote; use up to 32 letters, digits, '-' and '_'", name)
}

// ParseURL checks a remote's URL. Its errors never repeat the URL, which might hold a secret.
func ParseURL(text string) (*url.URL, error) {
	const forms = "write it like file:///mnt/disk, sftp://user@host/path or s3://bucket/prefix?endpoint=http://host:port"
	if len(text) > maxURL {
		return nil, fmt.Errorf("a URL has at most %d characters", maxURL)
	}
	if strings.HasPrefix(text, "/") {
		return nil, errors.New("that is a path; put file:// before it")
	}
	u, err := url.Parse(text)
	if err != nil || u.Opaque != "" || u.Fragment != "" {
		return nil, errors.New("the URL is malformed; " + forms + ", with %25 for % and %23 for #")
	}
	options, known := map[string][]string{"file": nil, "sftp": {"identity", "known_hosts"}, "s3": {"endpoint", "region"}, PeerScheme: nil}[u.Scheme]
	_, password := u.User.Password()
	query, err := url.ParseQuery(u.RawQuery)
	switch {
	case password || u.User != nil && u.Scheme != "sftp" || strings.Contains(query.Get("endpoint"), "@"):
		return nil, errors.New("a URL must not hold credentials; S3 takes them from the AWS_* variables or files, and SFTP uses your SSH keys")
	case !known, err != nil, u.Scheme == "file" && (u.Host != "" && u.Host != "localhost" || u.Path == ""), u.Scheme != "file" && u.Hostname() == "":
		return nil, errors.New("the URL is not that of a remote; " + forms)
	}
	for option := range query {
		if len(options) == 0 {
			return nil, errors.New("a file URL takes no options; write a ? in its path as %3F")
		} else if !slices.Contains(options, option) {
			return nil, fmt.Errorf("an %s URL has no option %.20q; its options are %s", u.Scheme, option, strings.Join(options, " and "))
		}
	}
	return u, nil
}

// Place is the same for the remotes of two devices if they are one place.
func (r Remote) Place(device string) string {
	u, err := url.Parse(r.URL)
	switch {
	case err == nil && u.Scheme == PeerScheme:
		return u.Host
	case err != nil || u.Scheme == "file":
		return device + "/" + r.Name
	}
	return strings.ToLower(fmt.Sprint(u.Scheme, "://", u.Host, "?", strings.TrimRight(u.Query().Get("endpoint"), "/"))) + path.Clean("/"+u.Path)
}

// Set checks and applies one setting of a remote.
func (r *Remote) Set(key string, value any) (err error) {
	text := fmt.Sprint(value)
	switch key {
	case "name":
		r.Name, err = RemoteName(text)
	case URL:
		r.URL = text
		_, err = ParseURL(text)
	case Encrypt:
		r.Encrypt, err = parseBool(text)
	case UploadLimit:
		r.Upload, err = parseRate(text)
	case DownloadLimit:
		r.Download, err = parseRate(text)
	case Attributes:
		r.Attributes, err = parseAttributes(value)
	case PolicyOnly:
		r.PolicyOnly, err = parseBool(text)
	default:
		err = unknown("name", URL, Encrypt, UploadLimit, DownloadLimit, Attributes, PolicyOnly)
	}
	return err
}

func parseRate(text string) (int64, error) {
	limit, err := size.Parse(strings.TrimSuffix(text, "/s"))
	perSecond, limited := limit.Bytes(0)
	if err == nil && limited && perSecond < leastRate {
		return 0, fmt.Errorf("%q is no usable rate; give bytes a second, like 2M and at least 1K, or none", text)
	}
	return perSecond, err
}

// Remote returns the remote of a name.
func (c *Config) Remote(name string) (Remote, bool) {
	i := slices.IndexFunc(c.Remotes, func(r Remote) bool { return r.Name == name })
	if i < 0 {
		return Remote{}, false
	}
	return c.Remotes[i], true
}

func (c *Config) addRemote(s section) error {
	r := Remote{Encrypt: true}
	if err := s.apply(r.Set); err != nil {
		return err
	}
	switch _, twice := c.Remote(r.Name); {
	case r.Name == "" || r.URL == "":
		return s.fail("", errors.New("a remote needs a name and a url; harmonium remote add writes both"))
	case r.Name == Peers:
		return s.fail("name", errors.New("that name stands for the other devices of a group; choose another"))
	case twice:
		return s.fail("name", errors.New("another remote has that name"))
	case r.Download > 0 && float64(r.Download)*c.ReadTimeout.Seconds() < leastRead:
		return s.fail(DownloadLimit, fmt.Errorf("at that rate no read would end within read_timeout; allow %dK or more, or first set read_timeout = \"%ds\"",
			int64(leastRead/c.ReadTimeout.Seconds())>>10+1, leastRead/r.Download+1))
	case len(c.Remotes) == maxRemotes:
		return s.fail("", fmt.Errorf("a volume has at most %d remotes", maxRemotes))
	}
	c.Remotes = append(c.Remotes, r)
	return nil
}
