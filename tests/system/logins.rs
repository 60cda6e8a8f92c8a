//! Whatever stops a login on PostgreSQL stops it on every node, and no role is shown what another has sent.

use kintsugi_tests::{Cluster, Db, External, Log, eventually};
use serde_json::Value;
use tokio_postgres::NoTls;

/// `ann`, with no password.
const AS_ANN: &str = "Authorization: Basic YW5uOg==";

async fn refusal(node: &Cluster, role: &str) -> String {
    let error = node.connect_as(role).await.err().unwrap_or_else(|| panic!("{role} has logged in"));
    format!("{} {}", error.code(), error.message())
}

/// Each node has a pooled backend of the role's when the change comes.
async fn check_revocations(nodes: &[&Cluster]) {
    let mut admin = nodes[0].connect().await;
    admin.script("create role staff \n create role ann login in role staff").await;
    admin.run("revoke connect on database postgres from public; grant connect on database postgres to staff").await;
    let (shut, gone) = ("28000 role \"ann\" is not permitted to log in", "28000 role \"ann\" does not exist");
    let denied = "42501 permission denied for database \"postgres\"";
    for (change, undo, wanted) in [
        ("alter role ann nologin", "alter role ann login", shut),
        ("do 'begin alter role ann nologin; end'", "alter role ann login", shut),
        ("revoke connect on database postgres from staff", "grant connect on database postgres to staff", denied),
        ("revoke staff from ann", "grant staff to ann", denied),
        ("alter role ann rename to bob", "alter role bob rename to ann", gone),
        ("drop role ann", "create role ann login in role staff", gone),
        (
            "alter role ann connection limit 0",
            "alter role ann connection limit -1",
            "53300 too many connections for role \"ann\"",
        ),
    ] {
        for node in nodes {
            node.connect_as("ann").await.unwrap().run("select").await;
        }
        admin.run(change).await;
        for node in nodes {
            assert_eq!(refusal(node, "ann").await, wanted, "{change}");
        }
        admin.run(undo).await;
    }
}

/// Idle sessions hold no backend, so no shard could count them.
async fn check_limits(nodes: &[&Cluster]) {
    let mut admin = nodes[0].connect().await;
    // The server cuts a name to 63 bytes, so a longer one is the same role.
    let (name, longer) = ("c".repeat(63), "c".repeat(70));
    admin
        .run(&format!("create role {name} login connection limit 4; grant connect on database postgres to public"))
        .await;
    let mut sessions: Vec<Db> = Vec::new();
    for (node, role) in nodes.iter().cycle().zip([&name, &name, &longer, &longer]) {
        sessions.push(node.connect_as(role).await.unwrap());
    }
    for node in nodes {
        assert_eq!(refusal(node, &name).await, format!("53300 too many connections for role \"{name}\""));
    }
    sessions.pop();
    sessions.push(eventually("a free place", async || nodes[0].connect_as(&name).await).await);

    admin.run("create role dan login; alter database postgres connection limit 60").await;
    for node in nodes.iter().cycle().take(60 - 1 - sessions.len()) {
        sessions.push(eventually("a free place", async || node.connect_as("dan").await).await);
    }
    for node in nodes {
        assert_eq!(refusal(node, "dan").await, "53300 too many connections for database \"postgres\"");
        node.connect().await.run("select").await;
    }
}

#[tokio::test]
async fn a_revoked_role_or_one_at_its_limit_is_refused() {
    let cluster = Cluster::start(Log::Embedded).await;
    check_revocations(&[&cluster]).await;
    check_limits(&[&cluster]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_node_on_cassandra_refuses_at_once_and_counts_the_others_sessions() {
    let first = Cluster::start(Log::Cassandra).await;
    let second = first.another_node().await;
    check_revocations(&[&second, &first]).await;
    check_limits(&[&first, &second]).await;
}

#[tokio::test]
async fn a_password_stops_working_when_it_changes_or_expires() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    cluster.serve("[auth]\nsuperuser_password = 'pw'").await.unwrap();
    let log_in = async |role: &str, password: &str| {
        let target = format!("host=127.0.0.1 port={} dbname=postgres user={role} password={password}", cluster.port());
        let code = |error: tokio_postgres::Error| error.code().map(|code| code.code().to_owned()).unwrap_or_default();
        let (client, connection) = tokio_postgres::connect(&target, NoTls).await.map_err(code)?;
        tokio::spawn(connection);
        Ok::<_, String>(client)
    };
    let admin = log_in("postgres", "pw").await.unwrap();
    // ann:one
    let watch = async || cluster.http("GET", "/v1/status", &["Authorization: Basic YW5uOm9uZQ=="], "").await.0;
    admin.batch_execute("create role ann login").await.unwrap();
    for change in ["password 'two'", "password null", "valid until '2001-01-01'", "valid until '-infinity'"] {
        admin.batch_execute("alter role ann password 'one' valid until 'infinity'").await.unwrap();
        assert_eq!((log_in("ann", "one").await.err(), watch().await), (None, 200));
        admin.batch_execute(&format!("alter role ann {change}")).await.unwrap();
        assert_eq!((log_in("ann", "one").await.err(), watch().await), (Some("28P01".into()), 401), "{change}");
    }

    // What the node remembers for a time when it cannot read the roles must not outlast a change.
    admin.batch_execute("alter role ann valid until 'infinity'").await.unwrap();
    assert_eq!(watch().await, 200);
    admin.batch_execute("alter role ann nologin").await.unwrap();
    let held = cluster.hold("shard-caught-up");
    cluster.crash_shard("s1");
    held.reached().await;
    let early = tokio::time::timeout(std::time::Duration::from_secs(1), watch()).await;
    assert_ne!(early.ok(), Some(200));
    held.release();

    let expire = async || admin.batch_execute("alter role postgres valid until '2001-01-01'").await;
    eventually("the shard to serve", expire).await;
    assert_eq!(log_in("postgres", "pw").await.err(), Some("28P01".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_superuser_reads_what_a_server_has_said() {
    let cluster = Cluster::start(Log::Embedded).await;
    let (unfit, mut admin) = (External::start(""), cluster.connect().await);
    admin.run("create role ann login").await;
    admin.error(&format!("select kintsugi.add_shard('far', '{}')", unfit.url())).await;
    cluster.crash_shard("s2");
    cluster.wait_for("select state, last_error is null from kintsugi.shards where name = 's2'", &["serving|f"]).await;

    let mut ann = cluster.connect_as("ann").await.unwrap();
    let page = async |headers: &[&str]| cluster.http("GET", "/v1/status", headers, "").await.1;
    for (view, column) in [("shards", "last_error"), ("tasks", "error")] {
        let read = format!("select distinct {column} from kintsugi.{view} where {column} is not null");
        let said = admin.lines(&read).await.remove(0);
        let quoted = Value::from(said.as_str()).to_string();
        assert!(page(&[]).await.contains(&quoted), "{said}");
        assert!(!page(&[AS_ANN]).await.contains(&quoted), "{said}");
        assert_eq!(ann.lines(&read).await, ["<insufficient privilege>"]);
        assert_eq!(admin.lines(&format!("set local role ann; {read}")).await, ["<insufficient privilege>"]);
        let setting =
            ann.value(&format!("select current_setting('kintsugi.view_{view}') from kintsugi.{view} limit 1")).await;
        assert!(setting.contains(column) && !setting.contains(&quoted), "{setting}");
    }

    admin.run("begin; select 'between us'").await;
    let seen = "select count(*) from pg_stat_activity where query like '%between' || ' us%'";
    assert_eq!(ann.value(seen).await, "0");
    assert_eq!(cluster.shard("s1").await.value(seen).await, "1");
}
