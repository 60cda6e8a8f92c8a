//! How each kind of server is harmed, and what an operator then does. Each fault is mended before it returns.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, iter};

use kintsugi_shards::local::{LocalServer, Stop};
use kintsugi_tests::{Cluster, External, Frozen, Relay, Ring, SHARD_SETTINGS, postmaster};
use nix::sys::signal::{Signal, kill};
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

/// A node that cannot reach its home shard for a minute gives up, and a service manager would start it again.
const STARTS: usize = 2;
const REPLACEMENTS: usize = 3;
const QUESTION_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    Kill,
    /// With SIGTERM.
    Stop,
    Freeze,
    CutOff,
    Wipe,
}

#[derive(Clone, Copy)]
pub struct Fault {
    pub harm: Harm,
    pub outage: Duration,
    /// Picks the victim.
    pub choice: usize,
}

impl Fault {
    /// Either closes the connections or lets them hang.
    async fn cut_off(self, relays: impl Iterator<Item = &Arc<Relay>> + Clone) {
        for relay in relays.clone() {
            if self.outage.as_millis().is_multiple_of(3) { relay.cut().await } else { relay.silence() }
        }
        sleep(self.outage).await;
        relays.for_each(|relay| relay.mend());
    }

    /// A PostgreSQL server with all its processes.
    async fn freeze(self, data: &Path) {
        let _frozen = Frozen::server(data);
        sleep(self.outage).await;
    }
}

/// The answer of the first node that gives one soon.
async fn ask(ports: [u16; 3], sql: &str) -> Option<Vec<String>> {
    for port in ports {
        let answer = async { Cluster::connect_to(port, "postgres").await?.try_run(sql).await };
        if let Ok(Ok(answer)) = timeout(QUESTION_WAIT, answer).await {
            return Some(answer.lines());
        }
    }
    None
}

/// Every place under a node's directory that may have a server.
fn local_servers(directory: &Path) -> Vec<LocalServer> {
    let places = [directory.to_owned(), directory.join("standbys")];
    places.iter().flat_map(|place| ["s1", "s2"].map(|name| LocalServer::new(place, name).unwrap())).collect()
}

/// Takes a disk away from under whatever uses it, and then ends that.
async fn lose(disk: &Path, beside: &Path, servers: impl FnOnce(&Path) -> Vec<LocalServer>) {
    let away = beside.with_file_name(format!("lost-{}", rand::random::<u64>()));
    fs::create_dir_all(away.join("shards")).unwrap();
    let _ = fs::rename(disk, if disk == beside { away.join("node") } else { away.join("shards/lost") });
    for server in servers(&away) {
        let _ = server.stop(Stop::Immediate).await;
    }
    let _ = fs::remove_dir_all(away);
}

pub struct Nodes(pub [Cluster; 3]);

impl Nodes {
    pub async fn suffer(&mut self, fault: Fault) -> Result<(), String> {
        if let Some(status) = self.0.iter_mut().find_map(Cluster::exit_status) {
            return Err(format!("a node has ended by itself: {status}"));
        }
        // The leader has the most to lose, so it is the victim more often.
        let leader = ask(self.0.each_ref().map(Cluster::port), "select pid from kintsugi.nodes where is_leader").await;
        let leader = self.0.iter().position(|node| leader == Some(vec![node.pid().to_string()]));
        let node = &mut self.0[leader.filter(|_| fault.choice % 5 < 2).unwrap_or(fault.choice % 3)];
        match fault.harm {
            Harm::Freeze => {
                let _frozen = Frozen::node(node.pid());
                sleep(fault.outage).await;
                return Ok(());
            }
            Harm::CutOff => {
                fault.cut_off(node.keyspace().relays.iter()).await;
                return Ok(());
            }
            Harm::Stop => {
                let status = node.stop().await;
                status.success().then_some(()).ok_or(format!("a node that was asked to stop ended with {status}"))?;
            }
            Harm::Kill => {
                node.crash();
                sleep(fault.outage).await;
            }
            // Its whole host, with the local shards there.
            Harm::Wipe => {
                node.crash();
                lose(&node.directory(), &node.directory(), |away| local_servers(&away.join("node"))).await;
                sleep(fault.outage).await;
            }
        }
        for _ in 0..STARTS {
            if node.try_restart().await.is_ok() {
                return Ok(());
            }
        }
        Err("the node does not start".into())
    }
}

/// `s1` is local, `s2` is local with a standby, and `s3` is a pair of external servers, each behind a relay.
pub struct Shards {
    ports: [u16; 3],
    directories: [PathBuf; 3],
    externals: Vec<(External, Arc<Relay>)>,
}

impl Shards {
    pub async fn add(nodes: &Nodes) -> Self {
        let (mut db, mut externals) = (nodes.0[0].connect().await, Vec::new());
        for function in ["add_shard", "add_standby"] {
            let server = block_in_place(|| External::start(SHARD_SETTINGS));
            let (relay, url) = server.relay().await;
            db.run(&format!("select kintsugi.{function}('s3', '{url}')")).await;
            externals.push((server, Arc::new(relay)));
        }
        db.script("select kintsugi.rebalance() \n select kintsugi.add_standby('s2')").await;
        let nodes = nodes.0.each_ref();
        Self { ports: nodes.map(Cluster::port), directories: nodes.map(Cluster::directory), externals }
    }

    pub async fn suffer(&self, fault: Fault) -> Result<(), String> {
        self.empty_replaced_primary().await;
        let mut locals = Vec::from_iter(self.locals().filter(|(server, _)| server.is_running()));
        // No network lies between a node and a local shard.
        locals.retain(|_| fault.harm != Harm::CutOff);
        let choice = fault.choice % (locals.len() + self.externals.len());
        if let Some((server, directory)) = locals.get(choice) {
            match fault.harm {
                Harm::Freeze => fault.freeze(server.data_directory()).await,
                Harm::Wipe => {
                    lose(server.data_directory(), directory, |away| vec![LocalServer::new(away, "lost").unwrap()])
                        .await;
                }
                _ => drop(postmaster(server.data_directory()).map(|pid| kill(pid, Signal::SIGKILL))),
            }
            sleep(fault.outage / 2).await;
            return Ok(());
        }
        let (server, relay) = &self.externals[choice - locals.len()];
        match fault.harm {
            Harm::Freeze => fault.freeze(&server.data_directory()).await,
            Harm::CutOff => fault.cut_off(iter::once(relay)).await,
            harm => {
                block_in_place(|| server.kill());
                sleep(fault.outage).await;
                let start = if harm == Harm::Wipe { External::start_empty } else { External::restart };
                block_in_place(|| start(server, SHARD_SETTINGS));
            }
        }
        Ok(())
    }

    /// A local shard, with its standby.
    pub fn freeze(&self, name: &str) -> Vec<Frozen> {
        let named = self.locals().filter(|(server, _)| server.data_directory().ends_with(name));
        named.map(|(server, _)| Frozen::server(server.data_directory())).collect()
    }

    /// An external server whose standby has taken over is of no use until its operator empties it.
    async fn empty_replaced_primary(&self) {
        let sql = "select name from kintsugi.shards where name = 's3' and state = 'serving' and standby = 'down' \
            and standby_error like '%F0000%'";
        if ask(self.ports, sql).await.is_none_or(|down| down.is_empty()) {
            return;
        }
        let mut idle = Vec::new();
        for (server, _) in &self.externals {
            let slots = server.connect().await.query("select from pg_replication_slots where active", &[]).await;
            idle.extend(slots.is_ok_and(|slots| slots.is_empty()).then_some(server));
        }
        if let [server] = idle[..] {
            eprintln!("emptying a primary that was replaced");
            block_in_place(|| server.start_empty(SHARD_SETTINGS));
        }
    }

    fn locals(&self) -> impl Iterator<Item = (LocalServer, &PathBuf)> {
        self.directories.iter().flat_map(|directory| local_servers(directory).into_iter().zip(iter::repeat(directory)))
    }

    /// No node may run.
    pub async fn wipe_all(&self) {
        for (server, _) in self.locals() {
            server.wipe().await.unwrap();
        }
        self.externals.iter().for_each(|(server, _)| block_in_place(|| server.start_empty(SHARD_SETTINGS)));
    }
}

pub struct Logs<'a> {
    ring: &'a Ring,
    /// By node, and then by server.
    relays: [Vec<Arc<Relay>>; 3],
}

impl<'a> Logs<'a> {
    pub fn of(ring: &'a Ring, nodes: &Nodes) -> Self {
        Self { ring, relays: nodes.0.each_ref().map(|node| node.keyspace().relays.clone()) }
    }

    pub async fn suffer(&self, fault: Fault) -> Result<(), String> {
        let (ring, server) = (self.ring, fault.choice % 3);
        match fault.harm {
            Harm::Freeze => {
                ring.signal(server, Signal::SIGSTOP);
                sleep(fault.outage).await;
                ring.signal(server, Signal::SIGCONT);
            }
            Harm::CutOff => fault.cut_off(self.relays.iter().map(|relays| &relays[server])).await,
            Harm::Kill | Harm::Stop => {
                ring.kill(server).await;
                ring.up().await;
            }
            Harm::Wipe => {
                ring.kill(server).await;
                let mut tries = 1..REPLACEMENTS;
                while let Err(printed) = ring.replace(server).await {
                    eprintln!("{printed}");
                    tries.next().ok_or("the server could not be replaced")?;
                }
            }
        }
        ring.is_whole().await;
        Ok(())
    }
}
