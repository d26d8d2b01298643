package url_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/url"
)

func Example() {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader("all of the file\n"))
	}))
	defer server.Close()

	template, job := url.New(), &motifs.Job{Arguments: map[string]string{"url": server.URL}}
	if err := template.Expand(context.Background(), job, os.Stdout); err != nil {
		panic(err)
	}
	part := make([]byte, 4)
	if err := template.(motifs.Ranger).ExpandRange(context.Background(), job, 11, part); err != nil {
		panic(err)
	}
	fmt.Println(string(part))
	// Output:
	// all of the file
	// file
}
