//! From a new connection to a session, or to the cancelling of another's statement.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use bytes::BufMut;
use futures::StreamExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{socket, wire};
use pgwire::api::ClientInfo;
use pgwire::api::auth::protocol_negotiation;
use pgwire::messages::PgWireFrontendMessage;
use pgwire::tokio::TlsAcceptor;
use pgwire::tokio::server::{MaybeTls, negotiate_tls};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Session;
use crate::authentication::Passwords;
use crate::client::Client;
use crate::node::Node;
use crate::role::Role;
use crate::transaction::Transaction;
use crate::transaction::settings::Settings;

/// Until a client has logged in.
const STRANGER_MESSAGE_BYTES: usize = 10_000;

/// What a connection must get past.
pub struct Door {
    pub node: Arc<Node>,
    pub tls: Option<TlsAcceptor>,
    pub needs_tls: bool,
    /// `None` trusts everyone.
    pub passwords: Option<Passwords>,
}

struct Visitor {
    parameters: BTreeMap<String, String>,
    is_tls: bool,
    /// The node itself has opened it, for a role that needs no further proof.
    is_inside: bool,
    socket: OwnedFd,
}

/// Serves one connection to its end. Once `stopping` is cancelled, that comes with the end of its transaction.
pub async fn serve(door: Arc<Door>, socket: TcpStream, stopping: CancellationToken) {
    if let Some(Some(session)) = stopping.run_until_cancelled(Box::pin(door.admit(door.greet(socket)))).await {
        session.run(stopping).await;
    }
}

/// The same for one end of a pair of sockets, whose other end is in this process.
pub async fn serve_inside(door: Arc<Door>, socket: UnixStream, stopping: CancellationToken) {
    if let Some(Some(session)) = stopping.run_until_cancelled(Box::pin(door.admit(greet_inside(socket)))).await {
        session.run(stopping).await;
    }
}

async fn greet_inside(mut stream: UnixStream) -> Option<(Client, Visitor)> {
    let socket = stream.as_fd().try_clone_to_owned().ok()?;
    let mut packet = vec![0; (stream.read_u32().await.ok()? as usize).checked_sub(4)?];
    stream.read_exact(&mut packet).await.ok()?;
    let mut reader = wire::Reader(packet.get(4..)?);
    let pairs = std::iter::from_fn(|| Some((reader.text().ok()?.to_owned(), reader.text().ok()?.to_owned())));
    let visitor = Visitor { parameters: pairs.collect(), is_tls: false, is_inside: true, socket };
    Some((Client::new(MaybeTls::Unix(stream), Default::default(), STRANGER_MESSAGE_BYTES), visitor))
}

impl Door {
    async fn admit(&self, greeting: impl Future<Output = Option<(Client, Visitor)>>) -> Option<Box<Session>> {
        let limits = self.node.limits();
        let deadline = Instant::now() + limits.startup;
        let (mut client, visitor) = timeout_at(deadline, greeting).await.ok()??;
        let late = |_| Error::new(sqlstate::QUERY_CANCELED, "logging in took longer than limits.startup_seconds");
        match timeout_at(deadline, self.log_in(&mut client, visitor)).await.map_err(late).and_then(|tx| tx) {
            Ok(tx) => {
                client.message_bytes = limits.message_bytes;
                wire::put(&mut client.out, b'R', |out| out.put_u32(0));
                wire::put(&mut client.out, b'K', |out| {
                    out.put_i32(tx.activity.id);
                    out.put_i32(tx.activity.secret);
                });
                Some(Box::new(Session::new(client, tx)))
            }
            Err(error) => {
                client.error(&error.with_severity("FATAL"));
                let _ = client.flush().await;
                None
            }
        }
    }

    async fn greet(&self, stream: TcpStream) -> Option<(Client, Visitor)> {
        socket::tune(&stream).ok()?;
        let socket = stream.as_fd().try_clone_to_owned().ok()?;
        let mut framed = negotiate_tls::<()>(stream, self.tls.clone()).await.ok()??;
        match framed.next().await?.ok()? {
            PgWireFrontendMessage::Startup(startup) => {
                protocol_negotiation(&mut framed, &startup).await.ok()?;
                let visitor =
                    Visitor { parameters: startup.parameters, is_tls: framed.is_secure(), is_inside: false, socket };
                let parts = framed.into_parts();
                Some((Client::new(parts.io, parts.read_buf[..].into(), STRANGER_MESSAGE_BYTES), visitor))
            }
            PgWireFrontendMessage::CancelRequest(request) => {
                self.node.cancel(request.pid, request.secret_key.as_i32()?).await;
                None
            }
            _ => None,
        }
    }

    /// The home shard judges the settings.
    async fn log_in(&self, client: &mut Client, visitor: Visitor) -> Result<Transaction> {
        let (node, Visitor { mut parameters, is_tls, is_inside, socket }) = (&self.node, visitor);
        let refused = |message: &str| Error::new(sqlstate::INVALID_AUTHORIZATION_SPECIFICATION, message);
        let role = parameters.remove("user").filter(|role| !role.is_empty());
        let role = role.ok_or_else(|| refused("no PostgreSQL user name specified in startup packet"))?;
        if self.needs_tls && !is_tls && !is_inside {
            return Err(refused("this node accepts only TLS connections").with_hint("Set sslmode=require or stricter."));
        }
        let role = Role::read(node, &role).await?;
        if let Some(passwords) = self.passwords.as_ref().filter(|_| !is_inside) {
            passwords.check(node, client, &role, is_tls).await?;
        }
        role.admit()?;
        self.check_database(
            parameters.remove("database").filter(|name| !name.is_empty()).as_ref().unwrap_or(&role.name),
        )?;
        let is_on = |value: String| !["false", "off", "no", "0"].contains(&value.as_str());
        if parameters.remove("replication").is_some_and(is_on) {
            return Err(Error::unsupported("replication connections are not supported", "Use COPY or pg_dump."));
        }
        let mut settings = options(&parameters.remove("options").unwrap_or_default())?;
        let own = parameters.into_iter().filter(|(name, _)| !name.starts_with("_pq_."));
        settings.extend(own.map(|(name, value)| (name.to_ascii_lowercase(), value)));
        let settings = Settings::new(settings.into_iter().collect());
        let mut tx = Transaction::new(node.clone(), node.register(&role.name, socket), settings);
        let most = node.limits().connections;
        if node.sessions.len() > most {
            return Err(Error::new(sqlstate::TOO_MANY_CONNECTIONS, "sorry, too many clients already")
                .with_detail(format!("limits.connections is {most}.")));
        }
        tx.refresh_scope().await?;
        tx.commit().await?;
        // Last, as it needs a leader, for which the admission above has waited.
        role.check_limits(node).await?;
        Ok(tx)
    }

    /// A cluster has one database, under whatever names its shards have for it.
    fn check_database(&self, name: &str) -> Result<()> {
        let cluster = &self.node.cluster;
        let has_name = |shard| cluster.shard(shard).is_ok_and(|shard| shard.endpoint().database() == name);
        if cluster.traffic().topology().active().into_iter().any(has_name) {
            return Ok(());
        }
        Err(Error::new(sqlstate::INVALID_CATALOG_NAME, format!("database \"{name}\" does not exist"))
            .with_hint(format!("A cluster has one database, \"{}\".", self.node.endpoint()?.database())))
    }
}

/// The settings in the start-up parameter `options`: `-c name=value` or `--name=value`, with `\` as an escape.
fn options(text: &str) -> Result<BTreeMap<String, String>> {
    let (mut words, mut characters) = (vec![String::new()], text.chars());
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (other, Some(word)) if !other.is_ascii_whitespace() => word.push(other),
            _ => words.push(String::new()),
        }
    }
    let (mut settings, mut words) = (BTreeMap::new(), words.iter().filter(|word| !word.is_empty()));
    while let Some(word) = words.next() {
        let setting = match word.strip_prefix("-c").or_else(|| word.strip_prefix("--")) {
            Some("") => words.next().map(String::as_str),
            attached => attached,
        };
        let invalid =
            || Error::new(sqlstate::SYNTAX_ERROR, format!("invalid command-line argument for server process: {word}"));
        let (name, value) = setting.and_then(|setting| setting.split_once('=')).ok_or_else(invalid)?;
        settings.insert(name.replace('-', "_").to_ascii_lowercase(), value.to_owned());
    }
    Ok(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_read_as_the_server_reads_them() {
        let settings = options(r" -c TimeZone=UTC  -csearch_path=a,\ b --work-mem=1MB").unwrap();
        let wanted = [("search_path", "a, b"), ("timezone", "UTC"), ("work_mem", "1MB")];
        assert_eq!(settings, wanted.map(|(name, value)| (name.to_owned(), value.to_owned())).into());
        assert_eq!(options("-c").unwrap_err().code(), sqlstate::SYNTAX_ERROR);
    }
}
