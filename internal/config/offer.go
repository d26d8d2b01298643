package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// The keys of an offer's table, besides Name, URL and Attributes. Price and Capacity are attributes of any place too.
const (
	Start, Stop, Fee, Latency = "start", "stop", "fee", "latency_ms"
	Price, Capacity           = "price", "capacity"
)

const mostOffers, mostCommand = 6, 4096

// An Offer is storage that the planner may acquire through this device: a bucket, or a member that a command starts.
type Offer struct {
	Name string
	// URL has the start of the bucket's name.
	URL, Start, Stop string
	Attributes       []string
	// Fee is for a month.
	Fee float64
	// Latency is each DEVICE=MILLISECONDS.
	Latency []string
}

// Set checks and applies one setting.
func (o *Offer) Set(key string, value any) (err error) {
	switch text := fmt.Sprint(value); key {
	case Name:
		o.Name, err = RemoteName(text)
	case URL:
		u, err := ParseURL(text)
		if o.URL = text; err == nil && (u.Scheme != "s3" || len(u.Host) > 50 || strings.Trim(u.Path, "/") != "") {
			return errors.New("write it like s3://NAME?endpoint=http://host:port, where NAME has up to 50 letters and starts that of a new bucket")
		}
		return err
	case Start, Stop:
		if *map[string]*string{Start: &o.Start, Stop: &o.Stop}[key] = text; len(text) > mostCommand || strings.ContainsAny(text, "\x00\ufffd") {
			err = fmt.Errorf("a command has up to %d bytes of UTF-8", mostCommand)
		}
	case Attributes:
		o.Attributes, err = parseAttributes(value)
	case Fee:
		o.Fee, err = parseMoney(text)
	case Latency:
		if o.Latency, err = parseList(value, parseLatency); len(o.Latency) > mostAttributes {
			err = fmt.Errorf("an offer has at most %d latencies", mostAttributes)
		}
	default:
		err = unknown(Name, URL, Start, Stop, Attributes, Fee, Latency)
	}
	return err
}

func parseLatency(text string) (string, error) {
	device, number, _ := strings.Cut(text, "=")
	device, err := DeviceName(strings.TrimSpace(device))
	if ms, failure := strconv.ParseFloat(strings.TrimSpace(number), 64); err == nil && failure == nil && ms >= 0 && ms < 1e6 {
		return fmt.Sprint(device, "=", ms), nil
	}
	return "", fmt.Errorf("%.40q is no latency; write it like laptop=20, in milliseconds", text)
}

func (c *Config) addOffer(s section) error {
	var o Offer
	switch err := s.apply(o.Set); {
	case err != nil:
		return err
	case o.Name == "" || (o.URL == "") == (o.Start == "") || (o.Start == "") != (o.Stop == ""):
		return s.fail("", errors.New("an offer needs a name, and either a url or both start and stop"))
	case o.Fee == 0 && PriceOf(o.Attributes) == 0:
		return s.fail("", errors.New("an offer needs a price or a fee, or no cost limit could bound it"))
	case slices.ContainsFunc(c.Offers, func(other Offer) bool { return other.Name == o.Name }):
		return s.fail(Name, errors.New("another offer has that name"))
	case len(c.Offers) == mostOffers:
		return s.fail("", fmt.Errorf("a volume has at most %d offers", mostOffers))
	}
	c.Offers = append(c.Offers, o)
	return nil
}

// AttributeOf returns the last value of a key among some attributes.
func AttributeOf(attributes []string, key string) (value string) {
	for _, attribute := range attributes {
		if rest, ok := strings.CutPrefix(attribute, key+"="); ok {
			value = rest
		}
	}
	return value
}

// PriceOf is that of 10⁹ bytes for a month.
func PriceOf(attributes []string) float64 {
	price, _ := parseMoney(AttributeOf(attributes, Price))
	return price
}

// CapacityOf is the most that policies may keep at a place.
func CapacityOf(attributes []string) int64 {
	if bytes, err := parseBytes(AttributeOf(attributes, Capacity)); err == nil {
		return bytes
	}
	return 1 << 62
}

// SetOffer replaces the offer of a name, or adds it. With no settings, it takes it out.
func SetOffer(name string, settings map[string]any) Edit {
	return func(path string, lines []string) ([]string, error) {
		c, err := parse(path, strings.Join(lines, "\n"), false)
		err = cmp.Or(err, checkEditable(path, lines, "[[offer]]"))
		n := slices.IndexFunc(c.Offers, func(o Offer) bool { return o.Name == name })
		if n >= 0 {
			lines, c.Offers = findSection(path, lines, "offer", n).remove(), c.Offers[1:]
		}
		if err != nil || settings == nil {
			return lines, err
		}
		return findSection(path, append(lines, "", "[[offer]]", fmt.Sprintf("name = %q", name)), "offer", len(c.Offers)).set(settings), nil
	}
}
