version: "2"

run:
  build-tags: [maintenance, site, wide]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - exhaustive
    - gocritic
    - intrange
    - makezero
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        # Standard output is buffered, and its error is checked when it is flushed.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Only what was opened for reading is closed by defer.
      - linters: [errcheck]
        source: 'defer \w+\.Close\(\)'
      # It is the code that cgo writes for a pointer argument that compares 0 with 0.
      - linters: [gocritic]
        path: (rados/internal/librados|gpu/internal/cuda|internal/service/munge)/
        text: dupSubExpr

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
