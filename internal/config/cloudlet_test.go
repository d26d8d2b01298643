package config

import (
	"strings"
	"testing"
)

const lab = "[[remote]]\nname = 'cloud'\nurl = 's3://bucket'\n[[remote]]\nname = 'plain'\nurl = 's3://other'\nencrypt = false\n[peer]\nname = 'a'\nlisten = ':1'\n"

func TestAnAvailabilityHasManySpellings(t *testing.T) {
	for _, value := range []string{`0.999`, `"0.999"`, `"0,999"`, `"99.9%"`, `" 99,9 % "`, `9.99e-1`} {
		c, err := Parse("f", lab+"[Cloudlet]\nRemote = 'Cloud'\navailability = "+value)
		if err != nil || c.Cloudlet.Availability != 0.999 || !c.IsCloudlet("cloud") || c.IsCloudlet("plain") {
			t.Errorf("%s: %+v, %v", value, c.Cloudlet, err)
		}
	}
}

func TestABadCloudletIsNamed(t *testing.T) {
	for lines, want := range map[string]string{
		"":                                      "f:11: a cloudlet needs a remote",
		"remote = 'nas'":                        `f:12: remote: the cloudlet needs a remote "nas"`,
		"remote = 'plain'":                      "is not encrypted",
		"remote = 'cloud'\navailability = 1":    "f:13: availability: no number of copies",
		"remote = 'cloud'\navailability = 99":   "like 0.99 or 99.9%",
		"remote = 'cloud'\navailability = 0":    "not between 0 and 1",
		"remote = 'cloud'\navailability = nan":  "not between 0 and 1",
		"remote = 'cloud'\nheartbeat = '2h'":    "from 1s to 1h",
		"remote = 'cloud'\nmin_copies = 0":      "from 1 to 16",
		"remote = 'cloud'\negress_price = '-1'": "is no price",
		"remote = 'cloud'\ncopies = 3":          "no such setting",
	} {
		if _, err := Parse("f", lab+"[cloudlet]\n"+lines); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", lines, err)
		}
	}
}
