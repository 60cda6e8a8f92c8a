//! A role can do and see through the node exactly what it could on one server.

use kintsugi_tests::{Case, Cluster, Db, Log, Oracle, wire};

const SETUP: &str = "
    create role ann login
    create table secret (k int primary key, v text)
    create table open (k int primary key, v text, hidden text default 'h')
    create table guarded (k int primary key, owner text, v int)
    create table shared (id int primary key, owner text, token float8 default random())
    select kintsugi.shard_table('secret', 'k'), kintsugi.shard_table('open', 'k')
    select kintsugi.shard_table('guarded', 'k'), kintsugi.reference_table('shared')
    insert into secret select g, 's' || g from generate_series(1, 30) g
    insert into open select g, 'o' || g from generate_series(1, 30) g
    insert into guarded select g, (array['ann', 'bob'])[g % 2 + 1], g from generate_series(1, 30) g
    insert into shared select k, owner from guarded
    alter table guarded enable row level security; alter table shared enable row level security
    create policy own on guarded using (owner = current_user); create policy own on shared using (owner = current_user)
    grant select (k, v), insert (k, v), update (v) on open to ann
    grant select, insert, update, delete on guarded, shared to ann
    create view window_on as select k, length(v) from secret where k < 9
    create view as_caller with (security_invoker) as select * from secret
    create view closed as select k, v from open
    create view unfiltered as select * from guarded
    create view barrier with (security_barrier) as select * from secret where k < 5
    grant select on window_on, as_caller, unfiltered, barrier to ann
    create sequence counter
    create function locked(int) returns int language sql return 1
    revoke execute on function locked from public
";

/// Each must give the same rows or the same error. They cover routes, scatters, combines and exchanges.
const ATTEMPTS: &str = "
    select * from secret where k = 1 -- @error 42501
    select count(*) from secret -- @error 42501
    select * from secret where false -- @error 42501
    select o.k from open o join secret s on s.v = o.v -- @error 42501
    select k from open where k + 1 in (select k from secret) -- @error 42501
    select k, v from open order by v limit 3
    select * from open -- @error 42501
    select k from open order by hidden limit 1 -- @error 42501
    select a.k, b.v from open a join open b on a.k = b.k + 1
    select a.k from open a join open b on a.hidden = b.v -- @error 42501
    select count(*), sum(v) from guarded
    select g.k, o.v from guarded g join open o on o.k = g.v + 1
    select g.k, s.id from guarded g full join shared s on s.id = g.k + 2
    select k from guarded where 1 / (v - 1) > -1
    select * from window_on
    select count(*), max(length) from window_on w join open o on o.k = w.k + 1
    select * from as_caller -- @error 42501
    select * from closed -- @error 42501
    select count(*) from closed a join closed b on a.k = b.k + 1 -- @error 42501
    select count(*) from unfiltered
    select k from barrier where 1 / (k - 7) < 1
    select sum(locked(k)) from open -- @error 42501
    select nextval('counter') from open -- @error 42501
    select k from secret for update -- @error 42501
    explain select * from secret -- @error 42501
    insert into secret values (100, 'x'), (101, 'y') -- @error 42501
    insert into open (k, v) values (100, 'x'), (101, 'y')
    insert into open (k, hidden) values (102, 'x'), (103, 'y') -- @error 42501
    insert into open (k, v) select k + 200, v from secret -- @error 42501
    insert into guarded values (100, 'bob', 0), (101, 'ann', 0) -- @error 42501
    insert into guarded values (1, 'ann', 0), (3, 'ann', 0) on conflict (k) do update set v = 0 -- @error 42501
    insert into shared (id, owner) values (100, 'bob') -- @error 42501
    insert into shared (id, owner) values (100, 'ann')
    update open set v = 'new' where k < 9
    update open set k = k + 1000 -- @error 42501
    update open set v = hidden -- @error 42501
    update guarded set v = v + 1
    update guarded set owner = 'bob' -- @error 42501
    update guarded g set v = length(s.v) from secret s where s.k = g.k + 1 -- @error 42501
    update shared set owner = owner || ''
    delete from guarded where k < 9 returning k
    delete from shared where id < 9
    delete from open -- @error 42501
    truncate open -- @error 42501
    begin; lock secret; commit -- @error 42501
    rollback
    create table mine as select k from open -- @error 42501
    create temp table mine as select * from secret -- @error 42501
    create temp table mine as select * from guarded
    select * from mine
    copy secret to stdout -- @error 42501
    copy open to stdout -- @error 42501
    copy secret from stdin -- @error 42501
    copy open from stdin -- @error 42501
    copy guarded from stdin -- @error 0A000
    copy (select k from open) to '/dev/null' -- @error 42501
    set session_replication_role = replica -- @error 42501
    set row_security = off; select count(*) from guarded -- @error 42501
";

async fn start() -> (Cluster, Oracle, Db) {
    let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    oracle.script(&mut cluster.connect().await, SETUP).await;
    let ann = cluster.connect_as("ann").await.unwrap();
    (cluster, oracle, ann)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn privileges_and_row_security_hold_on_every_route() {
    let (cluster, mut oracle, mut ann) = start().await;
    oracle.db.run("set session authorization ann").await;
    let mut differences = Vec::new();
    for case in ATTEMPTS.lines().map(str::trim).filter(|line| !line.is_empty()).map(Case::new) {
        let sql = &case.sql;
        let found = ann.answer(sql).await;
        let expected = oracle.db.answer(sql).await;
        let both_refuse = expected.error.is_some() && found.code() == Some("0A000");
        let difference = case.slip(&expected).or(Oracle::difference(sql, &expected, &found).filter(|_| !both_refuse));
        differences.extend(difference.map(|difference| format!("{sql}: {difference}")));
    }
    assert!(differences.is_empty(), "{differences:#?}");
    // The oracle's session logged in as a superuser, so it could do these.
    for sql in ["set role postgres", "set session authorization postgres"] {
        assert_eq!(ann.error(sql).await.code(), "42501", "{sql}");
    }

    let page = |table: &str| format!("select k, kintsugi.continuation(null) from {table} order by k limit 99");
    assert_eq!(ann.error(&page("secret")).await.code(), "42501");
    ann.run("reset all").await;
    assert_eq!(ann.lines(&page("guarded")).await.len(), ann.lines("select k from guarded").await.len());
    let copied = ann.lines("copy guarded to stdout").await;
    assert!(!copied.is_empty() && !copied.concat().contains("bob"), "{copied:?}");

    oracle.db.run("reset session authorization").await;
    let mut db = cluster.connect().await;
    for table in ["secret", "open", "guarded", "(select id, owner from shared) s"] {
        oracle.compare(&mut db, &format!("select * from {table}")).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_nodes_own_functions_are_closed() {
    let (cluster, _, mut ann) = start().await;
    // Every writer's trigger calls `note_generated`, and replay ignores a note that is forged.
    let definers = "
        select format('select kintsugi.%I(%s)', proname,
            (select string_agg('null::' || t::regtype, ', ') from unnest(proargtypes) t))
        from pg_proc where pronamespace = 'kintsugi'::regnamespace and prosecdef and proname <> 'note_generated'
            and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype, 'anyelement'::regtype)";
    let calls = cluster.shard("s1").await.lines(definers).await;
    assert!(calls.len() > 10, "{calls:?}");
    for call in calls {
        assert_eq!(ann.error(&call).await.code(), "42501", "{call}");
    }
    let readable =
        "select relname from pg_class where relnamespace = 'kintsugi'::regnamespace and relkind in ('r', 'S')
        and has_table_privilege('ann', oid, 'select, insert, update, delete, truncate')";
    assert_eq!(cluster.shard("s1").await.sorted_lines(readable).await, ["lookup_columns", "placements"]);

    let oid = ann.value("select 'secret'::regclass::oid").await;
    for request in [format!(r#"{{"call": "reference_table", "table": {oid}}}"#), r#"{"call": "rebalance"}"#.to_owned()]
    {
        ann.run("create temp table if not exists mine ()").await;
        let forged =
            format!("select kintsugi.request('{request}'), case when random() < 0 then kintsugi.rebalance() end");
        assert_eq!(ann.error(&forged).await.code(), "42501", "{request}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_token_is_never_echoed() {
    let (cluster, _, mut ann) = start().await;
    cluster.connect().await.run("grant create on schema public to ann").await;
    ann.run("set log_parameter_max_length_on_error = -1; set debug_print_plan = on; set client_min_messages = debug5")
        .await;
    let mut said = Vec::new();
    for sql in [
        "create table t (k int, id serial, n int unique)",
        "select kintsugi.shard_table('t', 'k')",
        "alter table t drop n",
        "select kintsugi.shard_table('t', 'k')",
        "insert into t (k) select generate_series(1, 20)",
        "alter table t add unique (id)",
        "select query from pg_stat_activity",
    ] {
        let frames = ann.exchange(&[wire::query(sql)]).await.unwrap();
        said.extend(frames.iter().map(|frame| String::from_utf8_lossy(&frame.body).into_owned()));
    }
    // A plan prints a constant as its bytes.
    let bytes = |text: &str| text.split_whitespace().map(|byte| byte.parse::<u8>().map_or(' ', char::from)).collect();
    let said = said.iter().flat_map(|text| [text.clone(), bytes(text)]).collect::<Vec<String>>().join(" ");
    let words: Vec<&str> = said.split(|letter: char| !letter.is_ascii_graphic() || "'\"".contains(letter)).collect();
    let long = words.iter().filter(|word| word.len() >= 16).flat_map(|word| [*word, &word[1..]]);
    let long = kintsugi_conf::quote::literal(&kintsugi_conf::quote::array(long));
    let check = format!("select bool_or(kintsugi.is_token(word)) from unnest({long}::text[]) word");
    assert_eq!(cluster.shard("s1").await.value(&check).await, "f");
}
