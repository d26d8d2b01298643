# The volume that `make run` mounts, and its quota when it is first made.
DIR ?= $(HOME)/elastic
QUOTA ?= 1G
# Extra flags for go test and for the benchmark.
TESTFLAGS ?=
BENCHFLAGS ?=
# The end-to-end tests that `make race` runs: those in which most happens at once. A dot is all of them.
RACED ?= Soak|Model|Random|Killing|Crashes|Linearizable|SpaceMoves|DashboardShowsTheGroup
# How long `make fuzz` tries each parser, and a pattern for the packages or names to try.
FUZZTIME ?= 20s
FUZZ ?= .
# Where `make install` puts things. mount(8) looks for its helpers only in /sbin.
PREFIX ?= /usr/local
DESTDIR ?=
HELPERDIR ?= $(if $(filter /usr/local /usr/local/,$(PREFIX)),/sbin)
# What `make dist` builds for, and where it puts the packages.
ARCHS ?= amd64 arm64
DIST ?= dist

export PATH := $(CURDIR)/bin:$(CURDIR)/.tools:$(PATH):/usr/local/go/bin

.PHONY: build install uninstall dist run demo test soak race fuzz lint bench simulate generate clean

build:
	@scripts/setup run
	scripts/build bin/harmonium

install: build
	@scripts/install add "$(DESTDIR)" "$(PREFIX)" "$(HELPERDIR)"

uninstall:
	@scripts/install remove "$(DESTDIR)" "$(PREFIX)" "$(HELPERDIR)"

dist: build
	@scripts/setup dist
	@scripts/dist "$(DIST)" $(ARCHS)

run: build
	@scripts/run "$(DIR)" "$(QUOTA)"

demo: build
	@scripts/demo

# Tests, and what they build, are compiled as a release is, and share that work.
AS_RELEASED = CGO_ENABLED=0 GOFLAGS="-trimpath $$(go env GOFLAGS)"

# ./test takes longest, and so goes first.
test: build
	@scripts/setup test
	$(AS_RELEASED) go test -count=1 -timeout 45m $(TESTFLAGS) ./test ./...

soak:
	@scripts/setup test
	$(AS_RELEASED) go test -count=1 -timeout 3h -v ./test -run TestSoak -faults 1000 $(TESTFLAGS)

race:
	@scripts/setup test
	CGO_ENABLED=1 go test -race -count=1 -timeout 45m $(TESTFLAGS) $$(go list ./... | grep -v '/test$$')
	CGO_ENABLED=1 go test -race -count=1 -timeout 90m ./test -run '$(RACED)' $(TESTFLAGS)

lint:
	@scripts/setup lint
	golangci-lint run ./...
	go vet ./...

fuzz:
	@scripts/setup run
	@scripts/fuzz "$(FUZZTIME)" "$(FUZZ)" $(TESTFLAGS)

bench: build
	@scripts/setup bench
	CGO_ENABLED=0 go build -trimpath -o bin/ ./bench github.com/hanwen/go-fuse/v2/example/loopback
	$$(test "$$(id -u)" = 0 || echo sudo) env PATH="$$PATH" bin/bench $(BENCHFLAGS)

simulate:
	@scripts/setup run
	go run ./replicate/simulate $(BENCHFLAGS)

generate:
	@scripts/setup generate
	scripts/generate

clean:
	rm -rf bin dist .tools
