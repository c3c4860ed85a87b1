#!/usr/bin/env bash
# Builds Prism from Beam's Go module. Prism has no flag for its address and listens on every
# interface, so the copy that is built here is changed to listen on loopback.
set -euo pipefail
version=$1 target=$2
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
cd "$source"
go mod download "github.com/apache/beam/sdks/v2@$version"
cp -r --no-preserve=mode "$(go env GOMODCACHE)/github.com/apache/beam/sdks/v2@$version"/{go,go.mod,go.sum} .
server=go/pkg/beam/runners/prism/internal/jobservices/server.go
sed -i 's|net.Listen("tcp", fmt.Sprintf(":%d"|net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d"|' "$server"
grep -q '"127.0.0.1:%d"' "$server"
go build -o "$target" ./go/cmd/prism
