version: "2"

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        quic:
          files: ["!**/transport/**", "!**/bench/**"]
          allow:
            - github.com/quic-go/quic-go/testutils/simnet # a network in memory, with no QUIC in it
          list-mode: lax
          deny:
            - pkg: github.com/quic-go/quic-go
              desc: only package transport imports quic-go
        msgpack:
          files: ["!**/internal/wire/**", "!**/bench/**", "!$test"]
          deny:
            - pkg: github.com/vmihailenco/msgpack
              desc: msgpack is unsafe on unchecked input; go through internal/wire
        prometheus:
          files: ["!**/earshotprom/**", "!**/cmd/**", "!**/examples/**", "!**/bench/**"]
          deny:
            - pkg: github.com/prometheus
              desc: only programs that ask for the collector link Prometheus
        gonum:
          files: ["!**/internal/lab/graph/*/**", "!**/bench/**", "!$test"]
          deny:
            - pkg: gonum.org
              desc: earshottest must not bring gonum into users' tests
        lab:
          files:
            - "!**/internal/lab/**"
            - "!**/cmd/**"
            - "!**/earshottest/**"
            - "!**/examples/**"
            - "!**/integration/**"
            - "!**/bench/**"
            - "!$test"
          deny:
            - pkg: github.com/earshot-go/earshot/internal/lab
              desc: the laboratory is for the command and the tests, not for the library
        machines:
          files:
            - "**/neighborx/*.go"
            - "**/schedule/*.go"
            - "**/rumor/*.go"
            - "**/internal/engine/*.go"
            - "**/internal/exchange/*.go"
            - "**/internal/request/*.go"
            - "**/internal/overlay/*.go"
            - "**/internal/rounds/*.go"
            - "!$test"
          deny:
            - pkg: net$
              desc: a state machine has no sockets
            - pkg: os$
              desc: a state machine does no IO
            - pkg: sync$
              desc: a state machine has no goroutines to lock against
            - pkg: crypto/rand
              desc: a state machine draws on its seeded source, so that a run can be replayed
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling # unchecked Close, Flush and the like

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
