//! Whether a role may log in. Each login asks a shard, as a pooled backend was let in under older rules.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kintsugi_cluster::SessionCount;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::Commits;
use tokio_postgres::types::Type;

use crate::node::Node;

/// The cast cuts a long name, as the server does with the one that a client gives.
const ROLE_QUERY: &str = "\
    SELECT given::text, a.oid IS NOT NULL, rolpassword, \
        date_part('epoch', rolvaliduntil) - date_part('epoch', now()), rolsuper IS TRUE, rolcanlogin IS TRUE, \
        has_database_privilege(a.oid, d.oid, 'CONNECT') IS TRUE, coalesce(rolconnlimit, -1), datconnlimit, datname::text \
    FROM CAST($1 AS name) given LEFT JOIN pg_authid a ON rolname = given, pg_database d \
    WHERE datname = current_database()";

/// What the cluster knows of a name that someone wants to log in by.
#[derive(Clone)]
pub struct Role {
    pub name: String,
    pub password: Option<String>,
    pub is_superuser: bool,
    exists: bool,
    /// Of its password, by the shard's clock.
    valid_for: Option<Duration>,
    can_log_in: bool,
    can_connect: bool,
    most_sessions: Option<usize>,
    most_in_database: Option<usize>,
    database: String,
    read_at: Instant,
    /// [`Node::role_changes`], from before it was read.
    changes: u64,
}

impl Role {
    pub async fn read(node: &Node, name: &str) -> Result<Self> {
        let changes = node.role_changes.load(Ordering::SeqCst);
        let rows = loop {
            #[expect(clippy::disallowed_methods, reason = "a login has a time limit of its own")]
            let shard = node.cluster.adviser().await?;
            match shard.unless_down(shard.query(Commits::Local, ROLE_QUERY, &[(&name, Type::TEXT)])).await {
                Err(_) if !shard.is_serving() => {}
                rows => break rows?,
            }
        };
        let row = rows.first().ok_or_else(|| Error::internal("the shard has no row for its database"))?;
        let limit = |column: usize| usize::try_from(row.get::<_, i32>(column)).ok();
        Ok(Self {
            name: row.get(0),
            exists: row.get(1),
            password: row.get(2),
            valid_for: row
                .get::<_, Option<f64>>(3)
                .and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok()),
            is_superuser: row.get(4),
            can_log_in: row.get(5),
            can_connect: row.get(6),
            most_sessions: limit(7),
            most_in_database: limit(8),
            database: row.get(9),
            read_at: Instant::now(),
            changes,
        })
    }

    /// Whether the node has heard of no change to any role since it read this one.
    pub fn is_current(&self, node: &Node) -> bool {
        self.changes == node.role_changes.load(Ordering::SeqCst)
    }

    pub fn has_expired(&self) -> bool {
        self.valid_for.is_some_and(|time| self.read_at.elapsed() >= time)
    }

    /// Fails if it may not log in at all. Only those who have proved its password, if one is needed, may hear why.
    pub fn admit(&self) -> Result<()> {
        let refused =
            |why| Error::new(sqlstate::INVALID_AUTHORIZATION_SPECIFICATION, format!("role \"{}\" {why}", self.name));
        if !self.exists {
            return Err(refused("does not exist"));
        }
        if !self.can_log_in {
            return Err(refused("is not permitted to log in"));
        }
        if !self.can_connect {
            let message = format!("permission denied for database \"{}\"", self.database);
            return Err(Error::new(sqlstate::INSUFFICIENT_PRIVILEGE, message)
                .with_detail("User does not have CONNECT privilege."));
        }
        Ok(())
    }

    /// Fails if its new session, which the node must have registered, is one too many in the cluster. As in PostgreSQL,
    /// two logins that race for the last place may both fail.
    pub async fn check_limits(&self, node: &Node) -> Result<()> {
        if self.is_superuser || self.most_sessions.or(self.most_in_database).is_none() {
            return Ok(());
        }
        let SessionCount { of_role, all } = node.cluster.count_sessions(&self.name).await?;
        let full = |what: &str, name: &str| {
            Err(Error::new(sqlstate::TOO_MANY_CONNECTIONS, format!("too many connections for {what} \"{name}\"")))
        };
        if self.most_sessions.is_some_and(|most| of_role > most) {
            return full("role", &self.name);
        }
        if self.most_in_database.is_some_and(|most| all > most) {
            return full("database", &self.database);
        }
        Ok(())
    }
}
