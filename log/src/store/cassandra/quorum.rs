//! Whose answers make a quorum: the copies in all datacenters, or those in one.
//!
//! Fencing needs any two quorums to meet, so all nodes must count alike. The keyspace therefore records the choice when
//! it is made, a node with another is refused, and no request ever goes to another datacenter in its place.

use kintsugi_conf::{Error, Result, sqlstate};
use scylla::client::execution_profile::ExecutionProfile;
use scylla::client::session::Session;
use scylla::policies::load_balancing::DefaultPolicy;
use scylla::statement::{Consistency, SerialConsistency};

use super::REQUEST_WAIT;

/// The datacenter, or `None` for all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Quorum(pub Option<String>);

impl Quorum {
    pub(super) fn profile(&self) -> ExecutionProfile {
        let profile = ExecutionProfile::builder().request_timeout(Some(REQUEST_WAIT));
        let Some(datacenter) = &self.0 else {
            return profile
                .consistency(Consistency::Quorum)
                .serial_consistency(Some(SerialConsistency::Serial))
                .build();
        };
        let policy = DefaultPolicy::builder().prefer_datacenter(datacenter.clone()).permit_dc_failover(false);
        let profile = profile.consistency(Consistency::LocalQuorum).load_balancing_policy(policy.build());
        profile.serial_consistency(Some(SerialConsistency::LocalSerial)).build()
    }

    /// For a read that finishes whatever Paxos has accepted.
    pub(super) fn serial(&self) -> Consistency {
        if self.0.is_some() { Consistency::LocalSerial } else { Consistency::Serial }
    }

    pub(super) fn check_servers(&self, session: &Session) -> Result<()> {
        let cluster = session.get_cluster_state();
        match &self.0 {
            Some(name) if !cluster.get_nodes_info().iter().any(|server| server.datacenter == self.0) => {
                Err(Error::new(sqlstate::CONFIG_FILE_ERROR, format!("Cassandra has no datacenter {name}"))
                    .with_hint("Change cassandra.datacenter."))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn refusal(&self, recorded: &Self, keyspace: &str) -> Error {
        let describe = |it: &Self| it.0.as_ref().map_or("all datacenters".into(), |name| format!("datacenter {name}"));
        let (theirs, ours) = (describe(recorded), describe(self));
        Error::new(
            sqlstate::CONFIG_FILE_ERROR,
            format!("the log in {keyspace} counts a quorum in {theirs}, not in {ours}"),
        )
        .with_detail("Nodes that count differently could each take themselves for the leader.")
        .with_hint("Give every node the same cassandra.datacenter. docs/nodes.md says how to change it.")
    }
}
