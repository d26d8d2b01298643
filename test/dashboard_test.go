package test

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestTheDashboardShowsAndSteersAVolume(t *testing.T) {
	v, nas := mounted(t, "--quota", "80M"), directorySite(t)
	nas.add(v, "nas")
	b := openBrowser(t, v.dashboard())
	b.see("main", "in 0 files.*Nothing has been contracted")
	b.look("empty")
	for i := range 48 {
		dir, ext := []string{"photos", "projects", "photos", "videos", "data"}[i%5], []string{"jpg", "log", "jpg", "mp4", "csv"}[i%5]
		v.write(fmt.Sprintf("%s/%02d.%s", dir, i, ext), map[bool]func(uint64, int) []byte{true: text, false: noise}[ext == "log" || ext == "csv"](uint64(i), 300*kib+i*i*kib))
	}
	shell(t, v.path("data"), "harmonium derive sorted.csv --from 04.csv -- sort 04.csv; harmonium derive report.txt --from sorted.csv --from 09.csv -- wc sorted.csv 09.csv")
	harmonium(t, "set", v.dir, "parity=5%")

	b.fill("Quota", "lots\n")
	b.see("#toast", `"lots" is not a size`)
	b.fill("Quota", "20\n")
	b.see("#toast", "20 bytes; add a unit")
	b.fill("Quota", "40M\n")
	b.see("#footprint", "of 40.0 MiB")
	harmonium(t, "quota", v.dir, "--wait")
	b.see("[aria-label=Activity]", `contracted[\s\d:]+\w+/\d+\.\w+ and \d+ more`)
	b.press("Scrub now")
	b.see("[aria-label=Health]", "no damage")
	if steps := strings.Count(b.value(`document.querySelector(".ceiling").getAttribute("d")`), "H"); steps < 2 || *v.status().Quota != 40*mib {
		t.Errorf("the chart has %d steps: %+v", steps, v.status())
	}

	b.press("Files")
	b.see("tbody", "photos/.*20 files")
	b.press("Contract photos")
	b.see("#toast", "Contracted photos")
	b.press("Pin projects")
	b.see("tbody", `projects/\s+pinned`)
	b.look("files")
	b.press("photos/")
	b.see("tbody", `47.jpg\s+contracted`)
	b.press("Expand 47.jpg")
	b.see("tbody", `47.jpg\s+resident`)
	if states := v.states(); states["photos/47.jpg"] != "resident" || states["photos/00.jpg"] != "contracted" || states["projects/01.log"] != "resident" {
		t.Error(states)
	}
	b.press("Overview")
	b.see("[aria-label=Activity]", "photos/47.jpg")
	b.see("#toast", "^$")
	b.look("overview")

	b.press("Files")
	b.see("tbody", "data/")
	b.press("data/")
	b.see("tbody", "report.txt")
	b.press("report.txt")
	b.see("dialog .picture", "report.txt.*wc.*sorted.csv.*sort.*04.csv")
	b.look("motifs")

	shell(t, v.dir, `mkdir in; for i in $(seq 30); do seq $i >in/$i; done; harmonium derive all --from in -- ls in
		seq 9999 >a; harmonium motif create a.gz gzip source=a; harmonium motif attach a gunzip source=a.gz`)
	for name, picture := range map[string]string{"all": "all.*ls.*22 inputs.*not shown", "a": "a.*gunzip.*a.gz.*gzip"} {
		b.value(`location.hash = "#files?file=` + base64.RawURLEncoding.EncodeToString([]byte(name)) + `"`)
		b.see("dialog .picture", picture)
		b.look("motifs-" + name)
	}
	b.do(chromedp.KeyEvent(kb.Escape))
	b.see("dialog", "^$")

	harmonium(t, "set", v.dir, "read_timeout=1s")
	nas.down(true)
	v.expectEIO("photos/00.jpg")
	b.press("Overview")
	b.see("main", `Remote "nas" is unreachable.*check it, then retry.*failed[\s\d:]+photos/00.jpg`)
	b.look("trouble")
	v.unmount()
	b.see("#offline", "does not answer.*harmonium ui")
	v.mount()
	b.see("#offline", "from before the last mount")
	b.do(chromedp.Navigate(v.dashboard()))
	b.see("#footprint", "of 40.0 MiB")
	if label := b.value(`document.querySelector(".ceiling").getAttribute("d")`); strings.Count(label, "H") < 3 {
		t.Errorf("the history has not outlasted the mount: %s", label)
	}
}

func TestTheDashboardShowsTheGroupAndPlansBeforeItApplies(t *testing.T) {
	all, cloud := household(t, "office fixed", "home fixed", "laptop"), s3Site(t)
	v := all[0]
	cloud.add(v, "cloud")
	harmonium(t, "peer", "start", all[1].dir, "--lend", "1G")
	v.takePhotos(4)
	v.write("notes.txt", text(1, 9000))
	harmonium(t, "cloudlet", "start", v.dir, "--remote", "cloud")
	v.backUp()
	harmonium(t, "sync", "now", v.dir)
	b := openBrowser(t, v.dashboard()+"#placement")
	b.see("#plan", "Nothing moves")

	b.fill("Policies, in TOML", "[[policy]]\nname = 'x'\ncopys = 1")
	b.press("Show the plan")
	b.see("#plan", "policies:3: .*copys")
	b.fill("Policies, in TOML", policy("photos twice", `kind == "photo"`, "fixed", `copies = ">= 2"`)+policy("<b>no notes</b> on the road", `ext == "txt"`, "!fixed && !cloud", `copies = "none"`))
	applicable := func() bool { return b.value(`document.querySelector("button.primary").disabled`) == "false" }
	if applicable() {
		t.Error("policies can be applied without their plan")
	}
	b.press("Show the plan")
	b.see("#plan", `Applying this would .*\d copies.*photos twice`)
	if b.look("plan"); len(v.report("status").Policies) > 0 || !applicable() {
		t.Fatal("a plan has changed something, or cannot be applied")
	}
	b.press("Apply")
	b.see("table[aria-label=Policies]", `photos twice\s+met.*<b>no notes</b> on the road\s+met`)
	b.see("[aria-label=Classes]", `photos twice.*such as photos/\d.jpg\s+4\s`)
	if class := v.report("status").ByClass[0]; class.Items != 4 || class.Now["office"] != 4 || class.Now["home"] != 4 {
		t.Errorf("%+v", class)
	}
	b.look("placement")

	all[2].unmount()
	b.press("Devices")
	b.see("main", `Backup.*cloud\s+5 files.*Sync.*home\s+synced.*Cloudlet.*target 99%.*laptop\s+unreachable.*Remotes.*cloud\s+reachable`)
	b.look("devices")
}

func TestTheDashboardTakesManyFilesAndAnyName(t *testing.T) {
	v := newVolume(t, tempDir(t))
	v.write("many/0", nil)
	for i := range 100_000 {
		f, err := os.Create(v.path(fmt.Sprint("many/", i)))
		must(t, err, f.Truncate(int64(i)), f.Close())
	}
	names := map[string]string{
		`<img src=x onerror="throw 1">`: "", `"><script>throw 1<\script>&amp; #?%41`: "", strings.Repeat("long", 63): "", " ": `" "`,
		"line\nend \xff \u202etxt.exe": `"line\nend \xff \u202etxt.exe"`,
	}
	for name := range names {
		v.write("odd/"+name+"/"+name, text(1, 9000))
	}
	v.mount("--adopt")
	b := openBrowser(t, v.dashboard()+"#files")
	b.see("tbody", "many/.*100,000 files")
	b.press("many/")
	b.see("main", "99999.*1 to 100 of 100,000")
	b.look("many")
	b.fill("Filter the names in this directory", "4242")
	b.see("tbody", `^\s*94242`)
	b.fill("Filter the names in this directory", "7")
	b.see("main", "1 to 100 of 40,951")
	b.press("Next")
	b.see("main", "101 to 200 of 40,951")
	for name, shown := range names {
		shown = cmp.Or(shown, name)
		b.value(`location.hash = "#files?id=b2Rk"`)
		b.see("main", "in 5 files")
		b.press(shown + "/")
		b.see("main", "in 1 file,")
		b.focus("Filter the names in this directory") // past the directory, which has the same name
		b.press(shown)
		b.see("dialog", "resident")
		b.press("Contract " + shown)
		b.see("dialog", "contracted, .*Contracted "+regexp.QuoteMeta(shown))
		if b.value(`document.querySelectorAll("img, body script").length`) != "1" {
			t.Errorf("%q has become markup", name)
		}
		if len(name) > 200 {
			b.look("long")
		}
	}
}

func request(t *testing.T, method, url, body string, headers ...string) (int, string) {
	t.Helper()
	r, err := http.NewRequest(method, url, strings.NewReader(body))
	must(t, err)
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	answer, err := (&http.Client{Timeout: time.Minute}).Do(r)
	if err != nil {
		return 0, err.Error()
	}
	defer answer.Body.Close()
	text, _ := io.ReadAll(answer.Body)
	return answer.StatusCode, string(text)
}

func TestTheDashboardAdmitsOnlyItsOwner(t *testing.T) {
	v := mounted(t)
	for _, listen := range []string{"0.0.0.0:0", "192.0.2.1:80", "example.invalid:80", "8470", ""} {
		if output, code := run(t, "harmonium", "ui", v.dir, "--listen", listen); code != 2 || !strings.Contains(output, "not a loopback address") {
			t.Errorf("%q: exit status %d, %s", listen, code, output)
		}
	}
	address := v.dashboard("--listen", "LOCALHOST:0")
	origin, token, _ := strings.Cut(address, "/?token=")
	scraper := strings.TrimSpace(harmonium(t, "metrics", "--token", v.dir))
	own, set := []string{"Authorization", "Bearer " + token}, `{"value": "1G"}`
	for _, c := range []struct {
		method, path, body string
		headers            []string
		want               int
	}{
		{"GET", "/", "", nil, 401}, {"GET", "/metrics", "", nil, 401}, {"GET", "/api/overview?token=", "", nil, 401}, {"GET", "/?token=" + token[1:], "", nil, 401},
		{"GET", "/api/files?token=" + scraper, "", nil, 401}, {"POST", "/api/quota?token=" + token, set, nil, 401}, {"GET", "/api/quota", set, own, 405},
		{"GET", "/", "", append(own, "Host", "rebound.invalid"), 403}, {"GET", "/", "", append(own, "Host", "127.0.0.1.invalid"), 403},
		{"POST", "/api/quota", set, append(own, "Origin", "http://127.0.0.1:1"), 403}, {"POST", "/api/quota", set, append(own, "Origin", "null"), 403},
		{"POST", "/api/quota", strings.Repeat(" ", 2*mib) + set, own, 422}, {"GET", "/api/files?id=Li4", "", own, 422}, {"GET", "/api/file?id=L2V0Yw", "", own, 422},
		{"GET", "/?token=" + token, "", []string{"Host", "localhost:9"}, 200}, {"GET", "/api/files?offset=-5", "", append(own, "Origin", origin), 200},
		{"GET", "/metrics", "", []string{"Authorization", "Bearer " + scraper}, 200},
	} {
		if code, text := request(t, c.method, origin+c.path, c.body, c.headers...); code != c.want {
			t.Errorf("%s %s %q: %d %.200s", c.method, c.path, c.headers, code, text)
		}
	}
	other := mounted(t)
	refused(t, "in use.*--listen", "ui", other.dir, "--listen", strings.TrimPrefix(origin, "http://"))
	if v.status().Quota != nil || v.dashboard() != address {
		t.Error("a refused request has had an effect, or the address has changed")
	}
	v.remount()
	eventually(t, "it is back for the scraper", func() bool { code, _ := request(t, "GET", origin+"/metrics?token="+scraper, ""); return code == 200 })
	if v.dashboard("--stop") != "" {
		t.Error("it has an address still")
	} else if code, _ := request(t, "GET", origin+"/metrics?token="+scraper, ""); code != 0 {
		t.Error("it still listens")
	}
}

func TestMetricsAreThoseOfTheVolume(t *testing.T) {
	v := directorySite(t).serve(device(t, "a", "0", "--quota", "1G"))
	v.admit(device(t, "b", "1G"))
	v.fill(3, mib)
	v.contract("000")
	v.expect("000", text(0, mib))
	v.backUp()
	v.scrub(0)
	text, parser := harmonium(t, "metrics", v.dir), expfmt.NewTextParser(model.LegacyValidation)
	_, err := parser.TextToMetricFamilies(strings.NewReader(text))
	if problems, _ := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Error(err, problems)
	}
	for _, want := range []string{
		`quota_bytes{V} 1.073741824e+09`, `items{state="contracted",V} 2`, `events_total{kind="contracted",V} 3`, `events_total{kind="expanded",V} 1`,
		`remote_up{remote="far",V} 1`, `peer="b",V} 1`, `backup_complete{V} 1`, `scrub_unrepaired{V} 0`,
	} {
		if !strings.Contains(text, strings.Replace(want, "V", "volume="+strconv.Quote(v.dir), 1)+"\n") {
			t.Errorf("no %s in\n%s", want, text)
		}
	}
}

func TestThePagesOnTheDashboardAndOnHealing(t *testing.T) {
	rig.NeedTools(t, "curl")
	v := mounted(t)
	v.write("f", noise(1, mib))
	address, err := rig.FreeAddress()
	must(t, err)
	var script string
	for _, b := range slices.Concat(page("docs/healing.md").blocks(t), page("docs/dashboard.md").blocks(t)) {
		script += b.code
	}
	output := shell(t, tempDir(t), "export no_proxy=127.0.0.1; "+strings.NewReplacer("~/elastic", v.dir, "127.0.0.1:8470", address).Replace(script))
	if !regexp.MustCompile(`(?s)no damage.*token=.*harmonium_parity_ratio\S+ 0.1\n`).MatchString(output) || len(v.parity()) != 1 {
		t.Error(output)
	}
}
