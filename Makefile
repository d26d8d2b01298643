# The volume that `make run` mounts, and its quota when it is first made.
DIR ?= $(HOME)/elastic
QUOTA ?= 1G
# Extra flags for go test and for the benchmark.
TESTFLAGS ?=
BENCHFLAGS ?=

export PATH := $(CURDIR)/bin:$(CURDIR)/.tools:$(PATH):/usr/local/go/bin

.PHONY: build run demo test lint bench simulate generate clean

build:
	@scripts/setup run
	CGO_ENABLED=0 go build -o bin/harmonium ./cmd/harmonium

run: build
	@scripts/run "$(DIR)" "$(QUOTA)"

demo: build
	@scripts/demo

test:
	@scripts/setup test
	CGO_ENABLED=1 go test -race -count=1 -timeout 75m $(TESTFLAGS) ./...

lint:
	@scripts/setup lint
	golangci-lint run ./...
	go vet ./...

bench: build
	@scripts/setup bench
	CGO_ENABLED=0 go build -o bin/ ./bench github.com/hanwen/go-fuse/v2/example/loopback
	$$(test "$$(id -u)" = 0 || echo sudo) env PATH="$$PATH" bin/bench $(BENCHFLAGS)

simulate:
	@scripts/setup run
	go run ./replicate/simulate $(BENCHFLAGS)

generate:
	@scripts/setup generate
	scripts/generate

clean:
	rm -rf bin .tools
