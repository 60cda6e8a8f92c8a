# make run      builds a release and starts a cluster; ARGS go to `kintsugi dev`
# make test     lints and runs every test; TEST picks tests by name
# make test-18  runs a short pass on PostgreSQL 18, as `make test` does at its end
# make quick    lints and runs the tests that need no Cassandra and no cluster
# make bench    measures a release build; TEST picks parts by name
# make dist     writes a release archive to target/dist
# Each first installs whatever it needs and does not find.

# Where scripts/install unpacks packages for a user who cannot become root.
export KINTSUGI_TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/kintsugi/tools
export PATH := $(PATH):$(HOME)/.cargo/bin:$(KINTSUGI_TOOLS)/bin

SCRIPTS := .ci/run scripts/dist scripts/install tests/conda tests/clients/run $(addprefix tests/cassandra/,up down with replace server.sh state.sh)

# One test for each way in which the node depends on the server's version.
PASS_ON_18 := $(addsuffix ::embedded,no_fault_loses_an_acknowledged_transfer tpc_b_balances_agree \
	awkward_rows_survive_moves_and_rebuilds every_kind_of_table_moves a_transaction_outlives_its_owner \
	a_dead_coordinator_leaves_all_or_nothing each_row_comes_once_through_moves_and_a_crash) clients::psycopg

.PHONY: run test test-18 quick bench dist lint

run:
	@scripts/install rust postgres
	cargo run --locked --release --bin kintsugi -- dev $(ARGS)

test: lint
	@scripts/install postgres java maven openssl python node go odbc chromium
	tests/clients/run lint
	cargo build --locked --workspace --all-targets
	tests/cassandra/with cargo test --locked --workspace --no-fail-fast -- $(TEST)
	$(if $(TEST),,$(MAKE) --no-print-directory test-18)

test-18:
	@scripts/install rust python
	bin=$$(tests/conda postgresql 18.6) && PG_BIN=$$bin cargo test --locked --workspace --test system -- $(or $(TEST),$(PASS_ON_18))

quick: lint
	@scripts/install postgres
	cargo test --locked --workspace --lib --bins --test seeded -- $(TEST)

bench:
	@scripts/install rust postgres java maven haproxy pgbouncer
	cargo build --locked --release --bin kintsugi
	KINTSUGI=$(CURDIR)/target/release/kintsugi tests/cassandra/with \
		cargo bench --locked --workspace --profile dev --bench figures -- $(TEST)

dist:
	@scripts/install rust
	cargo build --locked --release --bin kintsugi
	scripts/dist target/release/kintsugi target/dist

lint:
	@scripts/install rust rustfmt clippy shellcheck
	shellcheck $(SCRIPTS)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
