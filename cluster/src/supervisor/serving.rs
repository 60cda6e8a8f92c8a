//! A supervisor's loop: each attempt takes the shard from down to serving, and lasts until something fails.
//!
//! The other shards are reached only to ask them for decisions.

use std::convert::Infallible;

use kintsugi_conf::{Error, Result};
use kintsugi_log::retry::Backoff;
use kintsugi_log::shipping::{Run, Shipper, Stopped, Stream};
use kintsugi_log::{failpoint, history};
use kintsugi_recovery::server::inspect;
use kintsugi_shards::{Commits, Service, control, schema};
use tokio::sync::watch;

use super::health::unless_silent;
use super::server::{FAILURES_BEFORE_WIPE, Provided};
use super::{LONGEST_PAUSE, Memory, Phase, Supervisor, decoding};
use crate::leader::Leader;
use crate::leases::{self, Reports, Rotation, Supervised};
use crate::messages::Grant;
use crate::resolver::{self, Lead};

impl Supervisor {
    /// Runs until the shard retires or the leader's term ends.
    pub(super) async fn supervise(&self, others: &impl Lead) {
        let mut memory = Memory { sequences_in_doubt: true, ..Memory::default() };
        tokio::select! {
            biased;
            () = self.stopping.cancelled() => {}
            () = self.keep_serving(others, &mut memory) => {}
            _ = self.keep_standby() => {}
            _ = self.keep_witness() => {}
        }
        self.leave_watermark().await;
        self.go_down();
        self.standby.lock().await.take();
        self.stopped.send_replace(Some(!memory.sequences_in_doubt));
    }

    async fn keep_serving(&self, others: &impl Lead, memory: &mut Memory) {
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        loop {
            let Err(stopped) = self.attempt(others, memory).await;
            if self.leader.ending.is_cancelled() {
                // That is what ended the attempt, and nothing is wrong with the server.
                return;
            }
            if self.shard.service() == Service::Serving {
                backoff = Backoff::up_to(LONGEST_PAUSE);
            }
            self.go_down();
            memory.read_until = memory.read_until.or(self.leader.mandate.shared_until());
            memory.sequences_in_doubt = true;
            match stopped {
                Stopped::Diverged => memory.objection = Some("its server lacks commits that the log has"),
                Stopped::Failed(error) if [history::lease_lost(), history::went_back()].contains(&error) => {
                    return self.leader.resign(&error);
                }
                Stopped::Failed(error) => {
                    // What cannot be decoded was never acknowledged, and neither was anything after it.
                    memory.failed_decodings =
                        if decoding::has_failed(&error) { memory.failed_decodings + 1 } else { 0 };
                    if memory.failed_decodings >= FAILURES_BEFORE_WIPE {
                        memory.objection = Some("its WAL cannot be decoded");
                    }
                    tracing::warn!(shard = self.shard.name, %error, "a shard is down");
                    self.status.send_modify(|status| {
                        status.failures += 1;
                        status.last_error = Some(error);
                    });
                }
            }
            backoff.pause().await;
        }
    }

    fn go_down(&self) {
        self.shard.set_service(Service::Down);
        self.enter(Phase::Down);
        // At the end of a term the links close instead, which leaves idle sessions their backends.
        if !self.leader.ending.is_cancelled() {
            self.leader.hub.announce(|| self.state());
        }
        metrics::gauge!("kintsugi_shard_serving", "shard" => self.shard.name.clone()).set(0);
    }

    async fn attempt(&self, others: &impl Lead, memory: &mut Memory) -> Result<Infallible, Stopped> {
        let Leader { node, auction, term, .. } = &*self.leader;
        // Each time, as the last attempt may have handed it to another node.
        let lease = &self.chain.take_lease(node.id, *term).await?;
        self.lease.get_or_init(|| lease.for_term(*term));
        if self.timeline.get().is_none() {
            let _ = self.timeline.set(self.chain.timeline().await?);
        }
        let Provided { server, sentinel, writer, confirmed } = self.provide_server(others, lease, memory).await?;
        let (place, slot) = self.status().primary.ok_or_else(|| Error::internal("the shard's server has no place"))?;
        let connect = async {
            let (id, backend) = (inspect::server_id(&sentinel, slot).await?, inspect::own_backend(&sentinel).await?);
            Ok::<_, Error>((id, backend, Shipper::connect(self.shard.endpoint(), confirmed, &writer).await?))
        };
        let (id, backend, shipper) = unless_silent(&server, connect).await?;
        let run = Run(lease.version());
        self.shard.identify((id.system, id.database), run.0);
        self.status.send_modify(|status| status.shipped_from = Some((id, backend)));

        let grant = Grant { shipper: node.id, lease: lease.version(), server: id, run, sentinel: backend };
        let (progress, watcher) = watch::channel(*shipper.watch().borrow());
        let stream = Stream::new(self.shard.clone(), run, sentinel, watcher);
        let bid = (grant, leases::priority(node, &self.shard, &place));
        let rotation = Rotation::begin(auction, (self.shard.id, &self.chain), *term, bid, progress);
        let supervised = Supervised { node, auction, stream: &stream };
        let shipping = leases::ship(node, Reports::Here(auction), self.shard.id, grant, shipper, writer);
        let serve = async {
            if !memory.sequences_in_doubt {
                self.outdate_copies().await?;
            }
            stream.barrier().await?;
            self.enter(Phase::Shipping(stream.clone()));
            failpoint::reach("shard-caught-up").await;
            resolver::settle_prepared(others, &stream, |_| true).await?;
            schema::upgrade(&*self.shard.control(Commits::Local).await?, node.identity.partitions).await?;
            Box::pin(self.mend_log(&stream)).await?;
            self.begin_serving(memory).await?;
            Ok(futures::join!(resolver::patrol(others, &stream), self.keep_watermark(&stream)).0)
        };
        tokio::select! {
            stopped = Box::pin(rotation.run(&supervised, shipping)) => Err(stopped),
            failed = serve => failed,
            never = decoding::keep_unblocked(others, &stream) => Ok(never),
            never = self.time_out_commits(&stream) => Ok(never),
            error = self.watch_health(&server, &stream) => Err(error.into()),
        }
    }

    /// Logs a commit that does nothing. Sequences advance with no trace in the log, so a copy of the cleanly stopped
    /// directory could otherwise pass for the server later, and give their values out again.
    async fn outdate_copies(&self) -> Result<()> {
        let client = self.shard.control(Commits::Local).await?;
        client.batch_execute("select kintsugi.order_replay('unmute')").await.map_err(control::error)
    }

    async fn begin_serving(&self, memory: &mut Memory) -> Result<()> {
        let _role = self.role.lock().await;
        self.assume_role(memory.sequences_in_doubt).await?;
        (memory.sequences_in_doubt, memory.has_served, memory.read_until) = (false, true, None);
        memory.failed_decodings = 0;
        self.shard.set_service(Service::Serving);
        self.status.send_modify(|status| (status.failures, status.starts) = (0, status.starts + 1));
        self.leader.hub.announce(|| self.state());
        metrics::gauge!("kintsugi_shard_serving", "shard" => self.shard.name.clone()).set(1);
        tracing::info!(shard = self.shard.name, "a shard is serving");
        Ok(())
    }
}
