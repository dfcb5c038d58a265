version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
    rules:
      - path: internal/suites/rig/ # test helpers, exported only so that several packages can share them
        linters: [revive]
        text: "^exported:"
    paths:
      - node_modules

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
