package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/size"
)

// The tables for devices, and their keys.
const (
	PeerTable   = "peer"
	Name        = "name"
	Listen      = "listen"
	Advertise   = "advertise"
	Lend        = "lend"
	Attributes  = "attributes"
	Discover    = "discover"
	Relay       = "relay"
	Holds       = "holds"
	Lease       = "lease"
	PowerBudget = "power_budget"
	Utility     = "utility"
	RepairLimit = "repair_limit"

	BackupTable = "backup"
	Copies      = "copies"
	Delay       = "delay"
	ToRemotes   = "to_remotes"
)

// Peers is the name under which the other devices of the group count as a remote.
const Peers = "peers"

const (
	day = 24 * time.Hour
	// MostLease bounds a lease's term.
	MostLease = 365 * day

	mostCopies     = 16
	mostAttributes = 32
	mostValue      = 128
)

// Peer is how a volume takes part in a group.
type Peer struct {
	Name, Listen string
	// Advertise is where others reach it, if that is not where it listens.
	Advertise string
	Lend      size.Limit
	// Attributes are each KEY=VALUE.
	Attributes      []string
	Discover, Relay bool
	// Holds is on how many devices a contracted item is to be.
	Holds int
	Lease time.Duration
	// PowerBudget is the bytes a day that backups may send and receive, unless a battery is on mains power.
	PowerBudget size.Limit
	Utility     string
	// RepairLimit is the bytes a second that cloudlets' repairs may send and receive. 0 is no limit.
	RepairLimit int64
}

// Backup is how a volume is backed up.
type Backup struct {
	// Copies is 0 for two, or for as many as there are places.
	Copies int
	// Delay is how long changes gather.
	Delay     time.Duration
	ToRemotes bool
}

// DefaultPeer is what a [peer] table starts from.
func DefaultPeer() Peer {
	return Peer{Relay: true, Holds: 2, Lease: 20 * day, Utility: "balanced", RepairLimit: 2 << 20}
}

// DefaultBackup is what a [backup] table starts from.
func DefaultBackup() Backup { return Backup{Delay: time.Minute, ToRemotes: true} }

var (
	deviceName   = lazy.Regexp(`^[a-z0-9][a-z0-9_.-]{0,62}$`)
	attributeKey = lazy.Regexp(`^[a-z_][a-z0-9_]{0,31}$`)
	hostName     = lazy.Regexp(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,252}$`)
)

// DeviceName checks a device's name, which may be in any letter case, and returns it in lower case.
func DeviceName(name string) (string, error) {
	if lower := strings.ToLower(name); deviceName().MatchString(lower) {
		return lower, nil
	}
	return "", fmt.Errorf("%.40q cannot name a device; use up to 63 letters, digits, '-', '_' and '.'", name)
}

// Attribute checks a KEY=VALUE, and returns it with the key in lower case.
func Attribute(text string) (string, error) {
	key, value, ok := strings.Cut(text, "=")
	key, value = strings.ToLower(strings.TrimSpace(key)), strings.TrimSpace(value)
	if !ok || !attributeKey().MatchString(key) || len(value) > mostValue || !utf8.ValidString(value) ||
		strings.ContainsFunc(value, func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError }) {
		return "", fmt.Errorf("%.40q is no attribute; write it like fixed=true, with a key of up to 32 letters, digits and '_', and up to %d bytes of text", text, mostValue)
	}
	var err error
	switch {
	case value == "":
	case key == Price:
		_, err = parseMoney(value)
	case key == Capacity:
		_, err = parseBytes(value)
	case key == Name || key == rule.Free || key == Latency:
		err = fmt.Errorf("%s is an attribute that cannot be declared", key)
	}
	return key + "=" + value, err
}

func parseAttributes(value any) ([]string, error) {
	attributes, err := parseList(value, Attribute)
	return attributes, cmp.Or(err, CheckAttributes(attributes))
}

// CheckAttributes fails unless each is as Attribute gives it, and there are not too many.
func CheckAttributes(attributes []string) error {
	if len(attributes) > mostAttributes {
		return fmt.Errorf("a device has at most %d attributes", mostAttributes)
	}
	for _, attribute := range attributes {
		if tidy, err := Attribute(attribute); err != nil || tidy != attribute {
			return errors.Join(errors.New("an attribute is malformed"), err)
		}
	}
	return nil
}

// Address checks a HOST:PORT. To listen, the host may be missing, and the port 0.
func Address(text string, listening bool) error {
	host, port, err := net.SplitHostPort(text)
	number, notNumber := strconv.ParseUint(port, 10, 16)
	ip, notIP := netip.ParseAddr(host)
	anywhere := host == "" || ip.IsUnspecified()
	if err != nil || notNumber != nil || ip.Zone() != "" || notIP != nil && host != "" && !hostName().MatchString(host) || !listening && (anywhere || number == 0) {
		return fmt.Errorf("%.60q is not HOST:PORT; write it like 192.168.1.5:7370, nas.local:7370 or [::1]:7370", text)
	}
	return nil
}

func parseCount(text string) (int, error) {
	if n, err := strconv.Atoi(text); err == nil && n >= 1 && n <= mostCopies {
		return n, nil
	}
	return 0, fmt.Errorf("%.40q is not a whole number from 1 to %d", text, mostCopies)
}

// Set checks and applies one setting.
func (p *Peer) Set(key string, value any) (err error) {
	text := fmt.Sprint(value)
	switch key {
	case Name:
		p.Name, err = DeviceName(text)
	case Listen:
		p.Listen, err = text, Address(text, true)
	case Advertise:
		if p.Advertise = ""; !strings.EqualFold(text, "none") {
			p.Advertise, err = text, Address(text, false)
		}
	case Lend:
		p.Lend, err = size.Parse(text)
	case Attributes:
		p.Attributes, err = parseAttributes(value)
	case Discover:
		p.Discover, err = parseBool(text)
	case Relay:
		p.Relay, err = parseBool(text)
	case Holds:
		p.Holds, err = parseCount(text)
	case Lease:
		p.Lease, err = ParseTime(text, 2*time.Second, MostLease)
	case PowerBudget:
		if p.PowerBudget, err = size.Parse(text); strings.Contains(text, "%") {
			err = errors.New("give bytes a day, like 500M, or none")
		}
	case RepairLimit:
		p.RepairLimit, err = parseRate(text)
	case Utility:
		if p.Utility = strings.ToLower(text); !slices.Contains([]string{"balanced", "power", "random"}, p.Utility) {
			err = fmt.Errorf("%.40q is not one of balanced, power and random", text)
		}
	default:
		err = unknown(Name, Listen, Advertise, Lend, Attributes, Discover, Relay, Holds, Lease, PowerBudget, Utility, RepairLimit)
	}
	return err
}

// Set checks and applies one setting.
func (b *Backup) Set(key string, value any) (err error) {
	switch text := fmt.Sprint(value); key {
	case Copies:
		b.Copies, err = parseCount(text)
	case Delay:
		b.Delay, err = ParseTime(text, time.Second, day)
	case ToRemotes:
		b.ToRemotes, err = parseBool(text)
	default:
		err = unknown(Copies, Delay, ToRemotes)
	}
	return err
}

func (c *Config) addPeer(s section) error {
	c.Peer = new(DefaultPeer())
	err := s.apply(c.Peer.Set)
	if err == nil && (c.Peer.Name == "" || c.Peer.Listen == "") {
		return s.fail("", errors.New("a device needs a name and an address to listen on; harmonium peer start writes both, from --name and --listen"))
	}
	return err
}

func (c *Config) addBackup(s section) error {
	c.Backup = new(DefaultBackup())
	return s.apply(c.Backup.Set)
}

// Places returns the remotes and, last, the peers. Their URL stands for all that a running network cannot change.
func (c *Config) Places() []Remote {
	if p := c.Peer; p != nil {
		return append(slices.Clip(c.Remotes), Remote{Name: Peers, URL: fmt.Sprint(p.Listen, p.Discover, p.Relay), Encrypt: true})
	}
	return c.Remotes
}
