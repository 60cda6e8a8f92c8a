# make run      builds a release and starts a cluster; ARGS go to `kintsugi dev`
# make test     lints and runs every test; TEST picks tests by name
# make only     runs the same tests with no lints and no pass on PostgreSQL 18
# make test-18  runs a short pass on PostgreSQL 18, as `make test` does at its end
# make quick    lints and runs the tests that need no Cassandra and no cluster
# make bench    measures a release build; TEST picks parts by name
# make dist     writes a release archive to target/dist
# Each first installs whatever it needs and does not find.

# Where scripts/install unpacks packages for a user who cannot become root.
export KINTSUGI_TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/kintsugi/tools
export PATH := $(PATH):$(HOME)/.cargo/bin:$(KINTSUGI_TOOLS)/bin

SCRIPTS := .ci/run scripts/dist scripts/install $(addprefix tests/,conda nextest scratch clients/run) $(addprefix tests/cassandra/,up down with replace server.sh state.sh)

# One test for each way in which the node depends on the server's version.
PASS_ON_18 := survival::no_fault_loses_an_acknowledged_transfer::embedded pgbench::tpc_b_balances_agree \
	replay::awkward_rows_survive_moves_and_rebuilds::embedded moves::every_kind_of_table_moves \
	shipping::a_transaction_outlives_its_owner::embedded commit::a_dead_coordinator_leaves_all_or_nothing::embedded \
	paging::each_row_comes_once_through_moves_and_a_crash clients::psycopg \
	proof::no_way_of_skipping_the_wait_is_acknowledged moves::the_databases_timeouts_do_not_end_a_move \
	histories::every_history_comes_back values::stored_rows_are_not_judged_or_computed_again \
	$(addprefix sql::,$(addsuffix _postgres_answers,reads_give writes_give newer_syntax_gives generated_queries_give)) \
	sql::no_shards_own_facts_leak_into_answers copy::the_options_of_newer_servers_give_postgres_answers

.PHONY: run test only test-18 quick bench dist lint

run:
	@scripts/install rust postgres
	cargo run --locked --release --bin kintsugi -- dev $(ARGS)

test: lint
	@scripts/install java maven python node go
	tests/clients/run lint
	$(MAKE) --no-print-directory only
	cargo test --locked --workspace --doc -- $(TEST)
	$(if $(TEST),,$(MAKE) --no-print-directory test-18)

only:
	@scripts/install rust postgres java maven openssl python node go odbc chromium
	cargo build --locked --workspace --bins --tests
	KINTSUGI_CASSANDRA_SMALL=yes tests/scratch tests/cassandra/with tests/nextest run $(TEST)

test-18:
	@scripts/install rust python
	@test "$$(tests/nextest list --test system -- --exact $(PASS_ON_18) | grep -c ::)" = $(words $(PASS_ON_18)) \
		|| { echo "PASS_ON_18 names a test that does not exist" >&2; exit 1; }
	bin=$$(tests/conda postgresql 18.6) && PG_BIN=$$bin tests/scratch tests/nextest run --profile on-18 --test system $(or $(TEST),$(PASS_ON_18))

quick: lint
	@scripts/install postgres
	tests/scratch cargo test --locked --workspace --lib --bins --test seeded -- $(TEST)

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
