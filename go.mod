module github.com/harmonium-fs/harmonium

go 1.26.0

require (
	github.com/apache/thrift v0.25.0
	github.com/klauspost/compress v1.20.5
	github.com/pelletier/go-toml/v2 v2.4.3
	github.com/zeebo/blake3 v0.2.4
	golang.org/x/sys v0.50.0
	golang.org/x/text v0.44.0
)

require github.com/klauspost/cpuid/v2 v2.0.12 // indirect
