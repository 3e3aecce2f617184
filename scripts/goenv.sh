# shellcheck shell=bash
# The flags of a packaged build. With them the checks, the tests and the packages
# all share one compilation of the libraries.
GOFLAGS="$(go env GOFLAGS) -trimpath"
export GOFLAGS CGO_ENABLED=0
