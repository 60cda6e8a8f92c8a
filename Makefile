# make run    builds a release and starts a cluster; ARGS go to `kintsugi dev`
# make test   lints and runs every test; TEST picks tests by name
# make quick  lints and runs the tests that need no Cassandra and no cluster
# Each first installs whatever it needs and does not find.

# Where scripts/install unpacks packages for a user who cannot become root.
export KINTSUGI_TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/kintsugi/tools
export PATH := $(PATH):$(HOME)/.cargo/bin:$(KINTSUGI_TOOLS)/bin

SCRIPTS := .ci/run scripts/install $(addprefix tests/cassandra/,up down with state.sh)

.PHONY: run test quick lint

run:
	@scripts/install rust postgres
	cargo run --locked --release --bin kintsugi -- dev $(ARGS)

test: lint
	@scripts/install postgres java maven
	cargo build --locked --workspace --all-targets
	tests/cassandra/with cargo test --locked --workspace --no-fail-fast -- $(TEST)

quick: lint
	@scripts/install postgres
	cargo test --locked --workspace --exclude kintsugi-tests -- $(TEST)

lint:
	@scripts/install rust rustfmt clippy shellcheck
	shellcheck $(SCRIPTS)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
