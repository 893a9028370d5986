SHELL := bash
GO ?= go
LINT_VERSION := v2.15.0
LINT := $(shell $(GO) env GOPATH)/bin/golangci-lint-$(LINT_VERSION)
FUZZTIME ?= 10s
SIMTIME ?= 10m
PREFIX ?= /usr/local
# go-nvml wraps functions that its own header marks as deprecated.
export CGO_CFLAGS ?= -O2 -g -Wno-deprecated-declarations

.PHONY: build build-arm64 demo test test-cpu test-race test-gpu test-simulation simulate simulate-bugs compat bench-gpu generate lint fuzz bench bench-latency bench-scale bench-daemon bench-repair bench-ceph full-width clean

build:
	$(GO) build -o bin/fta ./cmd/fta

# Needs gcc-aarch64-linux-gnu.
build-arm64:
	GOARCH=arm64 CGO_ENABLED=1 CC=aarch64-linux-gnu-gcc $(GO) build -o bin/fta-arm64 ./cmd/fta

# A round trip with 24 of 150 disks lost.
demo: build
	scripts/demo bin/fta

test: test-cpu test-gpu

# Lint runs vet.
test-cpu:
	$(GO) test -vet=off -p 4 -parallel 6 -timeout 40m -skip GPU $$($(GO) list ./... | grep -vE '^nlda/(gpu|internal/dev/simulation)')

# Fails if programs written for a release would break. test-cpu includes it. See docs/contributing.md.
compat:
	$(GO) test -vet=off -count 1 -run 'TestCompat|TestRelease|TestEveryFormat' ./cmd/fta ./internal/catalog

# Runs release 1 itself against an upgraded archive. It needs the git history.
.PHONY: compat-release-1
compat-release-1: build
	scripts/check-release-1 bin/fta

# The whole short suite under the race detector. It takes too long for `make test`, so CI runs it besides.
test-race:
	$(GO) test -vet=off -race -short -p 2 -parallel 4 -timeout 60m ./...

# The simulation's own tests, the cases that it has found, its run on Ceph, and a fixed set of seeds. CI runs it besides `make test`.
test-simulation:
	$(GO) test -vet=off -count 1 -timeout 20m ./internal/dev/simulation/...
	$(GO) run ./internal/dev/simulation/simulate -from 1 -runs 1400

# Three movers and a login node on real CephFS. It needs root. CI runs it besides `make test`. See docs/daemon.md.
.PHONY: test-site
test-site:
	$(GO) test -tags site -count 1 -timeout 10m -run TestSite ./cmd/fta

# Reboots, expansion, silent groups and lost connections, on the host's Ceph. CI runs it besides `make test`. It needs root.
.PHONY: test-maintenance test-reef
MAINTENANCE_TESTS = $(GO) test -vet=off -tags maintenance -count 1 -timeout 20m
test-maintenance:
	$(MAINTENANCE_TESTS) -run TestMaintenance ./cmd/fta

# The same on Ceph 18, with the other tests of Ceph that need nothing but Ceph. See docs/ceph.md.
test-reef:
	$(MAINTENANCE_TESTS) -exec '$(CURDIR)/deploy/ceph/with-reef' -p 1 -run 'TestOnCeph|TestMaintenance' \
		-skip 'TestOnCeph/AtASite|TestOnCeph/KeptDisks/Mount' ./rados ./cmd/fta

# Searches new seeds on all cores. See docs/simulation.md.
simulate:
	$(GO) run ./internal/dev/simulation/simulate -time $(SIMTIME) $(SIMFLAGS)

# Fails unless the simulation finds each of the planted bugs within a minute.
simulate-bugs:
	$(GO) run ./internal/dev/simulation/simulate -bugs all

# The CUDA path behind a simulated driver, and then on the host's GPUs if it has any. See docs/gpu.md.
GPU_TESTS = $(GO) test -vet=off -count 1 ./gpu/... & $(GO) test -vet=off -count 1 -run GPU ./cmd/fta; command=$$?; wait $$! && test $$command = 0
test-gpu:
	$(GPU_TESTS)
	if nvidia-smi -L 2>/dev/null; then export FTA_TEST_GPU=real; $(GPU_TESTS); fi

bench-gpu: build
	export FTA_TEST_GPU=real; $(GPU_TESTS)
	bin/fta bench codec --codec gpu --time 2s

# See docs/install.md.
.PHONY: install deb
install: build
	PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)' scripts/install bin/fta

deb: build
	scripts/make-deb bin/fta dist

# The gRPC code. It needs protoc.
generate:
	scripts/generate-proto proto

lint: $(LINT)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "not formatted: $$unformatted"; exit 1; }
	$(GO) mod tidy -diff
	shellcheck .ci/run scripts/* deploy/*/dev-cluster deploy/ceph/with-reef deploy/debian/p*
	dir=$$(mktemp -d) && scripts/generate-proto $$dir && diff -r -x fta.proto -x doc.go $$dir proto && rm -r $$dir
	cd internal/kernel/gcm && $(GO) run ./gen -pkg gcm | sed 1d | diff - <(sed 1d vaes_amd64.s)
	cd internal/kernel/cauchy && $(GO) run ./gen -pkg cauchy | sed 1d | diff - <(sed 1d kernel_amd64.s)
	cd internal/kernel/crc32c && $(GO) run ./gen -pkg crc32c | sed 1d | diff - <(sed 1d kernel_amd64.s)
	$(GO) vet ./...
	$(GO) vet -race ./internal/stripes/stripeio # which has a file for the race detector
	$(LINT) run

$(LINT):
	dir=$$(mktemp -d) && GOBIN=$$dir $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION) && \
		mkdir -p $(@D) && mv $$dir/golangci-lint $@ && rmdir $$dir

# Every fuzz target in turn. The tests run only their seeds.
fuzz:
	@set -e; for package in $$($(GO) list ./...); do \
		for target in $$($(GO) test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			echo "$$package $$target"; $(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

# Beside the peers. It needs root, restic, rclone, strace, libisal-dev, libssl-dev and Ceph's daemons. See docs/performance.md.
bench: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) codec speed disk cores mount ceph

# Small files on a slow file system. It needs rclone, and root to mount that.
bench-latency: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) latency

# Needs 16 GiB in /dev/shm, and 33 GiB in /var/tmp.
bench-scale: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) scale
	$(GO) run ./internal/dev/bench -dir /var/tmp memory

# Needs root, to act as several users.
bench-daemon: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) daemon

bench-repair: build
	$(GO) run ./internal/dev/bench repair

.PHONY: bench-scrub
bench-scrub: build
	$(GO) run ./internal/dev/bench scrub

# What the commands that read everything cost for each stripe, directory and file.
.PHONY: bench-passes bench-growth bench-formats
bench-passes: build
	$(GO) run ./internal/dev/bench passes

# These need Ceph's daemons. See docs/ceph.md.
bench-growth: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) growth growth-ceph status

# Checks `fta sim catalog` against Ceph. It needs root, to limit the OSDs' processor time.
.PHONY: bench-catalog record-catalog
bench-catalog:
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) catalog

# Records the calls that `fta sim catalog` replays.
record-catalog:
	$(GO) test -count 1 ./internal/dev/workload -record

bench-formats: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) formats

bench-ceph: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) ceph

full-width: build
	$(GO) run ./internal/dev/bench $(BENCHFLAGS) wide
	$(GO) test -tags wide,maintenance -count 1 -timeout 40m -run TestWideMount ./cmd/fta
	$(GO) test -tags wide,maintenance -count 1 -timeout 60m -exec '$(CURDIR)/deploy/ceph/with-reef' -v -run TestWideMaintenance ./cmd/fta

clean:
	rm -rf bin dist
