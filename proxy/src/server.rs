//! A node from its start to its stop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use kintsugi_cluster::Cluster;
use kintsugi_conf::{Authentication, Error, Front, Result, Settings, sqlstate};
use kintsugi_shards::tls;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use pgwire::tokio::TlsAcceptor;
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::accept::next_connection;
use crate::activity::Interrupt;
use crate::authentication::Passwords;
use crate::node::Node;
use crate::session::startup::{self, Door};
use crate::telemetry::Recorder;
use crate::{deadlock, http, memory, renewal, upkeep};

const BACKLOG: u32 = 4096;
const HANG_UP_CHECK: Duration = Duration::from_secs(1);

pub async fn run(settings: Settings, front: Front) -> Result<()> {
    // Each client and each backend takes descriptors, and the usual soft limit is 1,024.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    // A limit on the size of files then fails a write, as a full disk does, and does not end the node.
    let _handled = signal(SignalKind::from_raw(Signal::SIGXFSZ as i32))?;
    let recorder = Recorder::install()?;
    let tls = front.tls.as_ref().map(|tls| tls::server(&tls.certificate, &tls.key)).transpose()?;
    // Bound now, so that a port in use is reported at once, but not listening until there is something to serve.
    let (sql, web) = (bind(front.sql)?, bind(front.http)?);
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut signalled = async || {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    };
    let cluster = Cluster::open_unless(settings, signalled()).await?;
    let (stopping, sessions) = (CancellationToken::new(), TaskTracker::new());
    let serving = async {
        let node = Node::new(cluster.clone()).await?;
        let passwords = match front.authentication {
            Authentication::Scram => Some(Passwords::new(&node, &front).await?),
            Authentication::Trust => None,
        };
        let (sql, web) = (sql.listen(BACKLOG)?, web.listen(BACKLOG)?);
        tokio::spawn(upkeep::run(node.clone()));
        tokio::spawn(deadlock::detect(node.clone()));
        tokio::spawn(cancel_for_the_gone(node.clone()));
        tokio::spawn(memory::keep_giving_back());
        tokio::spawn(recorder.clone().keep_history());
        let (address, home) = (sql.local_addr()?, node.endpoint()?);
        let (user, database) = (home.user(), home.database());
        println!("Kintsugi is ready:\n\n    psql -h {} -p {} -U {user} {database}\n", address.ip(), address.port());
        let scheme = if tls.is_some() { "https" } else { "http" };
        println!("The dashboard is at {scheme}://{}/", web.local_addr()?);
        let needs_tls = front.tls.as_ref().is_some_and(|tls| tls.required);
        let door = Arc::new(Door { node, tls: tls.clone().map(TlsAcceptor::from), needs_tls, passwords });
        let shared = Arc::new(http::Web {
            door: door.clone(),
            recorder,
            sessions: sessions.clone(),
            stopping: stopping.clone(),
        });
        tokio::spawn(renewal::renew_lookups(shared.clone()));
        tokio::spawn(http::serve(web, tls, shared));
        loop {
            sessions.spawn(startup::serve(door.clone(), next_connection(&sql).await, stopping.child_token()));
        }
    };
    let result = tokio::select! {
        result = serving => result,
        error = cluster.halted() => Err(error),
        () = signalled() => Ok(()),
    };
    stopping.cancel();
    sessions.close();
    if result.is_ok() {
        // A second signal ends the wait for running transactions.
        tokio::select! {
            _ = tokio::time::timeout(cluster.settings().limits.shutdown, sessions.wait()) => {}
            () = signalled() => {}
        }
    }
    cluster.shutdown().await;
    result
}

fn bind(address: SocketAddr) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address).map_err(|error| {
        Error::new(sqlstate::SYSTEM_ERROR, format!("cannot listen on {address}: {error}"))
            .with_hint("Choose another port.")
    })?;
    Ok(socket)
}

/// A session that is waiting for a shard does not read its socket, and would keep its backends and locks.
async fn cancel_for_the_gone(node: Arc<Node>) {
    loop {
        tokio::time::sleep(HANG_UP_CHECK).await;
        for activity in node.sessions.iter().filter(|activity| activity.is_busy_for(HANG_UP_CHECK)) {
            if activity.has_hung_up() {
                let activity = activity.clone();
                tokio::spawn(async move { activity.interrupt(Interrupt::Cancel).await });
            }
        }
    }
}
