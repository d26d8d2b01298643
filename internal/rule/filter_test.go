package rule

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/expr-lang/expr"
)

func filter(t *testing.T, text string) *Filter {
	t.Helper()
	f, err := CompileFilter(text)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return f
}

func TestFiltersSelect(t *testing.T) {
	photo := &Subject{
		Path: "2024/Beach.JPG", Size: 3 << 20, Modified: time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC),
		Tags:  []Pair{{"iso", "400"}, {"project", "alpha"}, {"public", "True"}, {"rating", "5"}, {"size", "1"}, {Labels, "family, sea"}},
		Facts: []Pair{{Keywords, "dog"}, {"mime", "image/jpeg"}, {"rating", "2"}, {"taken", "2023-07-01 10:00:00"}},
	}
	for text, want := range map[string]bool{
		``: true, ` * `: true, `false`: false, `kind == "photo" && rating >= 4`: true, `Kind == "Image"`: true, `kind in ["video", "audio"]`: false,
		`ext == ".JPG" and size > 2 * MiB`: true, `"sea" in tags && "dog" in tags`: true, `"cat" not in tags`: true, `project == "alpha"`: true,
		`tag["iso"] > 200`: true, `iso in [100, 400]`: true, `public`: true, `!private`: true, `missing > 1 || missing <= 1`: false, `year < 1`: true,
		`modified >= "2024-05" && taken < "2024"`: true, `lower(name) matches "^beach"`: true, `path startsWith "2023/"`: false, `tag.size == 1`: true,
	} {
		if got := filter(t, text).Selects(photo); got != want {
			t.Errorf("%s is %v", text, got)
		}
	}
}

func TestBadFiltersAreRefusedWithTheirPosition(t *testing.T) {
	for text, position := range map[string]int{
		`kind == "photo" && ratng >= 4`: 20, `rating >=`: 9, `rating = 4`: 8, `kind == "foto"`: 9, `size`: 1, `size > "x"`: 6, `now() > 1`: 1,
		`size % 2 == 0`: 6, `all(1..9999999, true)`: 1, `name matches path`: 14, `name matches "("`: 6, `name.x == 1`: 6, `name in [path]`: 10,
	} {
		f, err := CompileFilter(text)
		if err == nil {
			err = f.CheckTags([]string{"project"})
		}
		if err == nil || !strings.Contains(err.Error(), fmt.Sprintf("position %d ", position)) || !strings.Contains(err.Error(), "mime, modified") {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestContainmentIsFound(t *testing.T) {
	for _, pair := range [][2]string{
		{``, `rating > 1`}, {`rating >= 4`, `kind == "photo" && rating >= 5`}, {`kind in ["photo", "video"]`, `"video" == kind`},
		{`size < 1 * GiB`, `size <= 5 * MB`}, {`path startsWith "a/"`, `path startsWith "a/b" || path == "a/c"`}, {`!(rating > 4)`, `not (rating > 2)`},
		{`"x" in tags || year > 2000`, `(year == 2020 || "x" in tags) && public`},
	} {
		if wide, narrow := filter(t, pair[0]), filter(t, pair[1]); !wide.Contains(narrow) || narrow.Contains(wide) {
			t.Errorf("%q", pair)
		}
	}
}

func TestContainmentIsNeverWrongAndNoFilterFails(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(all ...string) string { return all[random.IntN(len(all))] }
	var draw func(depth int) string
	draw = func(depth int) string {
		comparison := pick(" == ", " != ", " < ", " <= ", " > ", " >= ")
		switch random.IntN(5 + 4*depth) {
		case 0:
			return pick("rating", "n", "n / rating") + comparison + pick("0", "1", "2")
		case 1:
			return pick("0", "1", `2`) + comparison + pick("rating", "n")
		case 2:
			return "path" + pick(comparison, " startsWith ", " endsWith ", " contains ") + pick(`"a"`, `"ab"`, `"b"`)
		case 3:
			return pick("rating in [0, 1]", "n in [1, 2]", `n in ["1"]`, "n in []", `"a" in tags`, "n", "true", "false")
		case 4:
			return "!(" + draw(depth) + ")"
		}
		return "(" + draw(depth-1) + pick(" && ", " || ") + draw(depth-1) + ")"
	}
	var subjects []*Subject
	for _, path := range []string{"a", "ab", "abc", "b", "ba"} {
		for i := range 25 {
			values := []string{"", "0", "1", "1.5", "2"}
			subjects = append(subjects, &Subject{Path: path, Tags: []Pair{{"n", values[i%5]}, {"rating", values[i/5]}, {Labels, pick("a", "b")}}})
		}
	}
	proven := 0
	for range 4000 {
		wide, narrow := filter(t, draw(random.IntN(3))), filter(t, draw(random.IntN(3)))
		if !wide.Contains(narrow) {
			continue
		}
		proven++
		for _, s := range subjects {
			env := map[string]any{}
			for name, v := range wide.variables {
				env[name] = v.of(s)
			}
			if _, err := expr.Run(wide.program, env); err != nil || narrow.Selects(s) && !wide.Selects(s) {
				t.Fatalf("%s is said to contain %s, but not of %+v: %v", wide, narrow, s, err)
			}
		}
	}
	if proven < 200 {
		t.Fatalf("only %d were proven", proven)
	}
}
