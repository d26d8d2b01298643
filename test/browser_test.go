package test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	cdpruntime "github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

var screenshots = flag.String("screenshots", "", "a directory to keep the dashboard's screenshots in")

// A browser is one tab of headless Chromium. The test fails if its page throws, breaks its own security policy, or asks
// any other server for anything.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func (v *vol) dashboard(flags ...string) string {
	v.t.Helper()
	return strings.TrimSpace(harmonium(v.t, append([]string{"ui", v.dir}, flags...)...))
}

func openBrowser(t *testing.T, address string) *browser {
	rig.NeedTools(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.DisableGPU, chromedp.WSURLReadTimeout(2*time.Minute),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.UserDataDir(tempDir(t)))
	ctx, end := context.WithTimeout(context.Background(), hangAfter)
	ctx, quit := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx, chromedp.WithErrorf(func(string, ...any) {}))
	t.Cleanup(func() { closeTab(); quit(); end() })
	origin, _, _ := strings.Cut(address, "?")
	var requests atomic.Int64
	err := chromedp.Listen(ctx, func(event any) {
		switch e := event.(type) {
		case *cdpruntime.EventExceptionThrown:
			t.Errorf("the page threw: %v", e.ExceptionDetails)
		case *cdplog.EventEntryAdded:
			if e.Entry.Source != cdplog.EntrySourceNetwork && e.Entry.Level == cdplog.EntryLevelError {
				t.Errorf("the browser says: %s", e.Entry.Text)
			}
		case *network.EventRequestWillBeSent:
			requests.Add(1)
			if url := e.Request.URL; !strings.HasPrefix(url, origin) && !strings.HasPrefix(url, "data:") {
				t.Errorf("the page asked for %s", url)
			}
		}
	})
	must(t, err)
	b := &browser{t, ctx}
	b.do(chromedp.EmulateViewport(1280, 800), chromedp.Navigate(address))
	eventually(t, "the browser tells of its requests", func() bool { return requests.Load() > 0 })
	return b
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, actions...))
}

func (b *browser) value(expression string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	must(b.t, err)
	return text
}

// see waits until the visible text of an element matches.
func (b *browser) see(selector, pattern string) {
	b.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if text := b.value(fmt.Sprintf("(e => e?.checkVisibility() ? e.innerText : '')(document.querySelector(%q))", selector)); regexp.MustCompile("(?s)" + pattern).MatchString(text) {
			return
		} else if time.Now().After(deadline) {
			b.t.Fatalf("%s never showed %q:\n%.2000s\n\nThe page:\n%.2000s", selector, pattern, text, b.value("document.body.innerText"))
		}
	}
}

// focus presses Tab until it reaches the control of a name.
func (b *browser) focus(name string) {
	b.t.Helper()
	const current = `(e => e.ariaLabel ?? e.labels?.[0]?.innerText ?? e.textContent)(document.activeElement)`
	for range 1000 {
		if b.value(current) == name {
			return
		}
		b.do(chromedp.KeyEvent("\t"))
	}
	b.t.Fatalf("the keyboard does not reach %q:\n%.2000s", name, b.value("document.body.innerText"))
}

// press is the only way in which tests use a control, so that each is known to work by keyboard.
func (b *browser) press(name string) {
	b.t.Helper()
	b.focus(name)
	// chromedp would send the key's character apart, and so to whatever has taken the focus by then.
	enter := input.DispatchKeyEventParams{Type: input.DispatchKeyEventTypeKeyDown, Key: "Enter", Code: "Enter", Text: "\r", WindowsVirtualKeyCode: 13}
	_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, enter)
	must(b.t, err)
}

// fill types over what a field has.
func (b *browser) fill(name, text string) {
	b.t.Helper()
	b.focus(name)
	b.value("document.activeElement.select()")
	b.do(chromedp.KeyEvent(strings.ReplaceAll(text, "\n", "\r")))
}

// look checks the page in light and dark, wide and at a phone's width.
func (b *browser) look(name string) {
	b.t.Helper()
	const faults = `[
		document.documentElement.scrollWidth > innerWidth && "it is wider than the window",
		/\b(undefined|NaN|null|Infinity|\[object)\b/.test(document.body.innerText) && "it shows a value that is none",
		[...document.querySelectorAll("button, input, select, textarea")].some(e => !(e.ariaLabel || e.labels.length || e.textContent)) && "a control has no name",
	].filter(Boolean)`
	backgrounds := map[string]bool{}
	for _, width := range []int64{360, 1280} {
		for _, scheme := range []string{"dark", "light"} {
			_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
			must(b.t, err)
			if b.do(chromedp.EmulateViewport(width, 800), chromedp.Sleep(150*time.Millisecond)); *screenshots != "" {
				picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
				must(b.t, err)
				must(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)), picture, 0o644))
			}
			if backgrounds[b.value("getComputedStyle(document.body).backgroundColor")] = true; b.value(faults) != "" {
				b.t.Errorf("%s, %d wide: %s", name, width, b.value(faults))
			}
		}
	}
	if len(backgrounds) != 2 {
		b.t.Errorf("%s has the backgrounds %v", name, backgrounds)
	}
}
