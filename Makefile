SHELL := bash
GO ?= go
LINT_VERSION := v2.15.0
LINT := $(shell $(GO) env GOPATH)/bin/golangci-lint-$(LINT_VERSION)
FUZZTIME ?= 10s

.PHONY: build demo test lint fuzz bench bench-repair bench-ceph full-width clean

build:
	$(GO) build -o bin/fta ./cmd/fta

# A round trip with 24 of 150 disks lost.
demo: build
	scripts/demo bin/fta

# The tests that stop a process at every step take only some of them under the race detector, and then all without it.
test:
	$(GO) test -race -short -timeout 15m ./...
	$(GO) test -parallel 4 -run AtEveryStep ./fta

lint: $(LINT)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "not formatted: $$unformatted"; exit 1; }
	$(GO) mod tidy -diff
	shellcheck .ci/run scripts/* deploy/ceph/dev-cluster
	cd internal/gcm && $(GO) run ./gen -pkg gcm | sed 1d | diff - <(sed 1d vaes_amd64.s)
	$(GO) vet ./...
	$(GO) vet -race ./...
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

# Needs restic, and 33 GiB in /var/tmp. See docs/performance.md.
bench: build
	$(GO) run ./internal/bench $(BENCHFLAGS) speed
	$(GO) run ./internal/bench -dir /var/tmp memory

bench-repair: build
	$(GO) run ./internal/bench repair

# These need Ceph's daemons. See docs/ceph.md.
bench-ceph: build
	$(GO) run ./internal/bench $(BENCHFLAGS) ceph

full-width: build
	$(GO) run ./internal/bench $(BENCHFLAGS) wide

clean:
	rm -rf bin
