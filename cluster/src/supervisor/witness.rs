//! Lets a leader that has lost the log see, on a shard's servers, that no other leader is replacing the primary.
//!
//! A later leader that reaches the primary ends the sentinel there. One that does not can only promote the standby.
//! So each leader keeps an idle connection to the standby, its witness, and begins by ending those of earlier leaders.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::Slot;
use kintsugi_log::places::{Place, Places};
use kintsugi_recovery::server::Server;
use kintsugi_shards::{Commits, Endpoint, Service, control};
use parking_lot::Mutex;
use tokio_postgres::Client;

use super::health::ANSWER_WAIT;
use super::{Memory, Standby, Status, Supervisor};
use crate::mandate::MANDATE;

const NAME: &str = "kintsugi witness";
const CHECK: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Witness {
    /// With the place of the standby that it is on.
    connection: Mutex<Option<(Place, Arc<Client>)>>,
    /// Where and since when earlier leaders have had none.
    alone: Mutex<Option<(Slot, Instant)>>,
}

impl Supervisor {
    /// Fails unless the shard is down here, or was this leader's alone when the call began.
    pub async fn is_undisputed(&self) -> Result<()> {
        let Status { shipped_from: Some((_, (pid, start))), .. } = self.status() else { return Ok(()) };
        if self.shard.service() != Service::Serving {
            return Ok(());
        }
        let doubt = |what: &str| Error::new(sqlstate::CONNECTION_FAILURE, format!("{what} of {}", self.shard.name));
        if let Some((place, _)) = self.spare() {
            let witness = self.witness.connection.lock().clone().filter(|(on, _)| *on == place);
            let (_, client) = witness.ok_or_else(|| doubt("no word from the standby"))?;
            client.batch_execute("").await.map_err(control::error)?;
        }
        // On a new connection, as another server may have been put at the address of one that still runs.
        let client = control::connect(&self.shard.endpoint(), Commits::Local).await?;
        let sql = "select from pg_stat_get_activity($1) where backend_start = $2";
        let sentinel = client.query_opt(sql, &[&pid, &start]).await.map_err(control::error)?;
        sentinel.map(drop).ok_or_else(|| doubt("no sentinel on the primary"))
    }

    fn spare(&self) -> Option<(Place, Endpoint)> {
        let (_, primary) = self.status().primary?;
        self.servers.lock()[primary.other() as usize].as_ref().map(|(place, server)| (place.clone(), server.endpoint()))
    }

    pub(super) async fn keep_witness(&self) -> Infallible {
        if self.leader.node.address.is_none() {
            std::future::pending().await
        }
        // While the primary is still being waited for, so that the two waits overlap.
        if let Ok(Err(error)) = tokio::time::timeout(ANSWER_WAIT, self.end_earlier_witnesses()).await {
            tracing::debug!(shard = self.shard.name, %error, "could not reach a standby");
        }
        loop {
            // None is kept on a server that the operator may be about to empty.
            let works = matches!(self.status().standby, Standby::Filling | Standby::Following);
            let wanted = self.spare().filter(|_| works);
            let is_right = |(on, client): &(Place, Arc<Client>)| {
                !client.is_closed() && wanted.as_ref().is_some_and(|(place, _)| place == on)
            };
            if !self.witness.connection.lock().as_ref().is_some_and(is_right) {
                self.witness.connection.lock().take();
                if let Some((place, endpoint)) = wanted
                    && let Ok(Ok(client)) = tokio::time::timeout(ANSWER_WAIT, self.new_witness(&endpoint)).await
                {
                    *self.witness.connection.lock() = Some((place, Arc::new(client)));
                }
            }
            tokio::time::sleep(CHECK).await;
        }
    }

    async fn new_witness(&self, standby: &Endpoint) -> Result<Client> {
        let lease = self.lease.get().ok_or_else(|| Error::internal("the shard has no lease yet"))?;
        let client = control::connect(standby, Commits::Local).await?;
        client.batch_execute(&format!("set application_name = '{NAME}'")).await.map_err(control::error)?;
        // After it has its name, so that any later leader finds it.
        lease.check().await.map(|()| client)
    }

    async fn end_earlier_witnesses(&self) -> Result<()> {
        let Some(slot) = self.chain.servers().await?.last().map(|primary| primary.slot.other()) else { return Ok(()) };
        let Some(place) =
            Places::update(&*self.leader.node.log, self.shard.id, |places| places.get(slot).clone()).await?
        else {
            return Ok(());
        };
        // Once the lease is taken, no earlier leader can make a new one.
        while self.lease.get().is_none() {
            tokio::time::sleep(CHECK / 10).await;
        }
        let client = control::connect(&Server::at(&place, &self.shard.name, slot)?.endpoint(), Commits::Local).await?;
        let sql = "select pg_terminate_backend(pid) from pg_stat_activity
            where application_name = $1 and datname = current_database()";
        while client.execute(sql, &[&NAME]).await.map_err(control::error)? > 0 {
            tokio::time::sleep(CHECK / 10).await;
        }
        *self.witness.alone.lock() = Some((slot, Instant::now()));
        Ok(())
    }

    /// Waits until no node can be reading from the primary that the server in `slot` is about to replace. `given_up`
    /// is when that primary was found to be of no use.
    pub(super) async fn outwait_readers(&self, memory: &Memory, slot: Slot, given_up: Instant) {
        let until = match *self.witness.alone.lock() {
            _ if self.leader.node.address.is_none() => None,
            // Earlier terms have no backend left there.
            _ if memory.has_served => memory.read_until,
            Some((on, since)) if on == slot => Some(since + MANDATE),
            // Their witnesses were ended only when it was opened for replay.
            _ if self.servers.lock().iter().all(Option::is_some) => Some(Instant::now() + MANDATE),
            _ => Some(given_up + MANDATE),
        };
        if let Some(until) = until {
            tokio::time::sleep_until(until.into()).await;
        }
    }
}
