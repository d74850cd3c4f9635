# Runs the tests natively on the systems that `.ci/run` can only emulate or compile for.
name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  CARGO_INCREMENTAL: "0"
  CARGO_PROFILE_DEV_DEBUG: "false"
  RUSTUP_TOOLCHAIN: stable

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    env:
      # The other packages are the benchmarks, the wasm tests, and the loom models, which no system changes.
      PACKAGES: --package freshslot --package freshslot-runtime-tests --package freshslot-service
    steps:
      - name: Keep line endings, since tests compare files byte for byte
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Install Rust
        run: rustup toolchain install stable --profile minimal --no-self-update
      - name: Test
        run: cargo test --locked --all-features --no-fail-fast ${{ env.PACKAGES }}
      - name: Test with Redis
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq redis-server strace
          cargo test --locked --all-features --no-fail-fast ${{ env.PACKAGES }} --tests -- --ignored
