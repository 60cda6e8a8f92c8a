use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use super::*;

/// A running server, under a directory that only its owner may enter.
struct Fixture {
    server: LocalServer,
    directory: TempDir,
}

impl Fixture {
    async fn start() -> Self {
        let directory = tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o700)).tempdir().unwrap();
        let fixture = Self { server: LocalServer::new(directory.path(), "s1").unwrap(), directory };
        assert!(!fixture.server.exists() && !fixture.server.is_running());
        fixture.server.create().await.unwrap();
        fixture.server.start().await.unwrap();
        fixture
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        stop_now(&self.server);
    }
}

fn stop_now(server: &LocalServer) {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::scope(|scope| drop(scope.spawn(|| runtime().block_on(server.stop(Stop::Immediate)))));
}

async fn connect(server: &LocalServer) -> Client {
    let mut config = tokio_postgres::Config::new();
    config.host_path(server.data_directory()).user("postgres").options("-c synchronous_commit=local");
    let (client, connection) = config.connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

async fn value(server: &LocalServer, sql: &str) -> String {
    connect(server).await.query_one(sql, &[]).await.unwrap().get(0)
}

fn pid(server: &LocalServer) -> Pid {
    let text = fs::read_to_string(server.data.join(PID_FILE)).unwrap();
    Pid::from_raw(text.lines().next().unwrap().parse().unwrap())
}

#[test]
fn a_name_cannot_leave_the_directory() {
    for name in ["", "..", "a/b", "a b", &"x".repeat(64)] {
        let error = LocalServer::new(Path::new("dir"), name).unwrap_err();
        assert_eq!(error.code(), sqlstate::INVALID_PARAMETER_VALUE);
    }
}

#[test]
fn a_missing_version_is_named() {
    assert_eq!(Programs::find(Some(999)).err().unwrap().message(), "could not find PostgreSQL 999");
}

#[tokio::test]
async fn a_server_is_adopted_stopped_and_wiped() {
    let Fixture { server, directory } = &Fixture::start().await;
    let settings = "select concat_ws(' ', current_setting('wal_level'), current_setting('timezone'), \
        current_setting('max_prepared_transactions'), datcollate) from pg_database where datname = 'postgres'";
    assert_eq!(value(server, settings).await, "logical UTC 300 C.UTF-8");
    assert_eq!(fs::metadata(directory.path()).unwrap().permissions().mode() & 0o777, 0o700);
    assert_eq!(server.create().await.unwrap_err().code(), sqlstate::DUPLICATE_OBJECT);

    let (first, successor) = (pid(server), LocalServer::new(directory.path(), "s1").unwrap());
    successor.start().await.unwrap();
    assert_eq!(pid(server), first);
    for (how, clean) in [(Stop::Fast, true), (Stop::Immediate, false)] {
        successor.stop(how).await.unwrap();
        assert!(!server.is_running());
        assert_eq!(server.was_shut_down_cleanly().await.unwrap(), clean);
        server.start().await.unwrap();
    }
    server.wipe().await.unwrap();
    assert_eq!(fs::read_dir(directory.path().join("shards")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_busy_backend_of_a_killed_postmaster_does_not_block_the_start() {
    let Fixture { server, .. } = &Fixture::start().await;
    let busy = connect(server).await;
    busy.batch_execute("create table kept as select 'yes' as answer").await.unwrap();
    let spin = "do $$ begin while clock_timestamp() < now() + interval '60 s' loop end loop; end $$";
    let spinning = tokio::spawn(async move { busy.batch_execute(spin).await });
    while value(server, "select count(*)::text from pg_stat_activity where query like 'do %'").await == "0" {}
    kill(pid(server), Signal::SIGKILL).unwrap();
    assert!(within(STOP_WAIT, || !server.is_running()).await);
    server.start().await.unwrap();
    assert_eq!(value(server, "select answer from kept").await, "yes");
    assert!(spinning.await.unwrap().is_err());
}

#[tokio::test]
async fn a_copied_pid_file_is_not_taken_for_a_server() {
    let Fixture { server, directory } = &Fixture::start().await;
    server.stop(Stop::Fast).await.unwrap();
    let copy =
        Fixture { server: LocalServer::new(directory.path(), "s2").unwrap(), directory: TempDir::new().unwrap() };
    assert!(Command::new("cp").arg("-a").args([&server.data, &copy.server.data]).status().unwrap().success());
    server.start().await.unwrap();
    fs::copy(server.data.join(PID_FILE), copy.server.data.join(PID_FILE)).unwrap();
    assert!(!copy.server.is_running());
    copy.server.start().await.unwrap();
    assert_ne!(pid(&copy.server), pid(server));
    copy.server.stop(Stop::Immediate).await.unwrap();
    assert!(server.is_running());
}

#[tokio::test]
async fn a_server_whose_directory_is_gone_is_stopped_and_replaced() {
    let Fixture { server, directory } = &Fixture::start().await;
    for is_deleted in [false, true] {
        let (old, away) = (connect(server).await, directory.path().join(format!("away-{is_deleted}")));
        fs::rename(&server.data, &away).unwrap();
        if is_deleted {
            fs::remove_dir_all(away).unwrap();
        }
        assert!(!server.exists() && !server.is_running());
        server.create().await.unwrap();
        server.start().await.unwrap();
        assert!(old.batch_execute("select").await.is_err());
        assert_eq!(value(server, "select 'new'").await, "new");
    }
}

#[tokio::test]
async fn a_failed_start_quotes_the_server() {
    let Fixture { server, .. } = &Fixture::start().await;
    server.stop(Stop::Fast).await.unwrap();
    fs::write(server.data.join("postgresql.auto.conf"), "no_such_setting = 1\n").unwrap();
    let error = server.start().await.unwrap_err();
    assert!(error.field(b'D').unwrap().contains("no_such_setting"), "{error}");
}
