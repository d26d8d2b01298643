package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// The table for a cloudlet, and those of its keys that no other has.
const (
	CloudletTable = "cloudlet"
	RemoteKey     = "remote"
	Availability  = "availability"
	MinCopies     = "min_copies"
	Heartbeat     = "heartbeat"
	EgressPrice   = "egress_price"
)

// Cloudlet is how a remote's packs are copied to the peers.
type Cloudlet struct {
	Remote       string
	Availability float64
	// MinCopies are kept even if the cloud alone meets the target, for the sake of egress.
	MinCopies int
	// Delay is how long changes gather before they are uploaded.
	Heartbeat, Delay time.Duration
	// EgressPrice is that of 10⁹ bytes.
	EgressPrice float64
}

// defaultCloudlet is what a [cloudlet] table starts from.
func defaultCloudlet() Cloudlet {
	return Cloudlet{Availability: 0.99, MinCopies: 2, Heartbeat: 30 * time.Second, Delay: 10 * time.Second, EgressPrice: 0.09}
}

// Set checks and applies one setting.
func (c *Cloudlet) Set(key string, value any) (err error) {
	switch text := fmt.Sprint(value); key {
	case RemoteKey:
		c.Remote, err = RemoteName(text)
	case Availability:
		c.Availability, err = parseAvailability(text)
	case MinCopies:
		c.MinCopies, err = parseCount(text)
	case Heartbeat:
		c.Heartbeat, err = ParseTime(text, time.Second, time.Hour)
	case Delay:
		c.Delay, err = ParseTime(text, time.Second, day)
	case EgressPrice:
		if c.EgressPrice, err = parseMoney(strings.Replace(text, ",", ".", 1)); err != nil {
			err = fmt.Errorf("%.40q is no price; write it like 0.09, for a GB", text)
		}
	default:
		err = unknown(RemoteKey, Availability, MinCopies, Heartbeat, Delay, EgressPrice)
	}
	return err
}

// parseAvailability takes a share or a percentage, with a decimal point or comma.
func parseAvailability(text string) (float64, error) {
	number, percent := strings.CutSuffix(strings.TrimSpace(text), "%")
	if number = strings.TrimSpace(strings.Replace(number, ",", ".", 1)); percent {
		number += "e-2"
	}
	share, err := strconv.ParseFloat(number, 64)
	if err == nil && share == 1 {
		return 0, errors.New("no number of copies is always available; ask for less, like 0.9999")
	} else if err != nil || !(share > 0 && share < 1) {
		return 0, fmt.Errorf("%.40q is not between 0 and 1; write it like 0.99 or 99.9%%", text)
	}
	return share, nil
}

func (c *Config) addCloudlet(s section) error {
	c.Cloudlet = new(defaultCloudlet())
	if err := s.apply(c.Cloudlet.Set); err != nil {
		return err
	} else if err := c.CheckCloudlet(c.Cloudlet.Remote); err != nil {
		key := RemoteKey
		if c.Cloudlet.Remote == "" {
			key = "" // which names the table's line, and not that of a [[remote]]
		}
		return s.fail(key, fmt.Errorf("%w. harmonium cloudlet stop takes the table out", err))
	}
	return nil
}

// CheckCloudlet says why a remote cannot have the master copies.
func (c *Config) CheckCloudlet(name string) error {
	switch r, known := c.Remote(name); {
	case name == "":
		return errors.New("a cloudlet needs a remote for its master copies; name one with harmonium cloudlet start --remote")
	case !known:
		return fmt.Errorf("the cloudlet needs a remote %q; harmonium remote add makes one", name)
	case c.Peer == nil:
		return errors.New("a cloudlet needs networking; turn it on with harmonium peer start")
	case !r.Encrypt:
		return fmt.Errorf("remote %q is not encrypted, and the peers would get its packs as they are; add one that is", name)
	case r.PolicyOnly || strings.HasPrefix(r.URL, PeerScheme+":"):
		return fmt.Errorf("remote %q is only for policies; name another", name)
	}
	return nil
}

// IsCloudlet reports whether a remote has the master copies.
func (c Config) IsCloudlet(remote string) bool {
	return c.Cloudlet != nil && c.Cloudlet.Remote == remote
}
