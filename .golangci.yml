version: "2"
linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gochecknoinits
    - gocritic
    - misspell
    - nolintlint
    - unconvert
    - usetesting
    - wastedassign
  settings:
    errcheck:
      # Whatever must be durable is synced, and that error is checked.
      exclude-functions:
        - golang.org/x/sys/unix.Close
    usetesting:
      os-mkdir-temp: false # other users must be able to enter a test's directories
      context-background: false # clean-ups run after the test's context has ended
    depguard:
      rules:
        runtime:
          files: ["**/runtime/**", "!**/runtime/example_test.go"] # an example puts the parts together
          deny:
            - pkg: github.com/hanwen/go-fuse
              desc: the runtime knows no FUSE
            - pkg: github.com/harmonium-fs/harmonium/harmfs
              desc: the runtime knows shims only through Thrift
            - pkg: github.com/harmonium-fs/harmonium/motifs/
              desc: templates are handed to the runtime
            - pkg: github.com/harmonium-fs/harmonium/replicate
              desc: replication is handed to the runtime
            - pkg: github.com/libp2p
              desc: the runtime knows no libp2p
        shims:
          files: ["**/harmfs/**"]
          deny:
            - pkg: github.com/harmonium-fs/harmonium/runtime
              desc: shims know the runtime only through Thrift
        harmkv:
          files: ["**/harmkv/**", "!**/harmkv/runtime.go"]
          deny:
            - pkg: github.com/harmonium-fs/harmonium/runtime
              desc: only runtime.go starts one, and the rest knows it through Thrift
  exclusions:
    generated: lax
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
