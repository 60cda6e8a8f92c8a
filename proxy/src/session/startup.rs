//! From a new connection to a session, or to the cancelling of another's statement.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use futures::StreamExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::{DATABASE, wire};
use pgwire::api::auth::protocol_negotiation;
use pgwire::messages::PgWireFrontendMessage;
use pgwire::messages::startup::SecretKey;
use pgwire::tokio::server::negotiate_tls;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::Session;
use crate::activity::Interrupt;
use crate::client::Client;
use crate::node::Node;
use crate::transaction::Transaction;
use crate::transaction::settings::{Settings, check_encoding};

const STARTUP_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves one connection to its end. Once `stopping` is cancelled, that comes with the end of its transaction.
pub async fn serve(node: Arc<Node>, socket: TcpStream, stopping: CancellationToken) {
    let greeting = tokio::time::timeout(STARTUP_TIMEOUT, Box::pin(greet(&node, socket)));
    let Ok(Some((mut client, parameters))) = greeting.await else { return };
    match Box::pin(log_in(&node, parameters)).await {
        Ok(tx) => {
            wire::put(&mut client.out, b'R', |out| out.put_u32(0));
            wire::put(&mut client.out, b'K', |out| {
                [tx.activity.id, tx.activity.secret].into_iter().for_each(|n| out.put_i32(n))
            });
            Session::new(client, tx).run(stopping).await;
        }
        Err(error) => {
            client.error(&error.with_severity("FATAL"));
            let _ = client.flush().await;
        }
    }
}

async fn greet(node: &Node, socket: TcpStream) -> Option<(Client, BTreeMap<String, String>)> {
    let mut framed = negotiate_tls::<()>(socket, None).await.ok()??;
    match framed.next().await?.ok()? {
        PgWireFrontendMessage::Startup(startup) => {
            protocol_negotiation(&mut framed, &startup).await.ok()?;
            let parts = framed.into_parts();
            Some((Client::new(parts.io, parts.read_buf[..].into(), node.limits().message_bytes), startup.parameters))
        }
        PgWireFrontendMessage::CancelRequest(request) => {
            let activity = node.sessions.get(&request.pid)?.clone();
            if request.secret_key.eq_value(&SecretKey::I32(activity.secret)) {
                activity.interrupt(Interrupt::Cancel).await;
            }
            None
        }
        _ => None,
    }
}

/// The home shard judges the role and the settings.
async fn log_in(node: &Arc<Node>, mut parameters: BTreeMap<String, String>) -> Result<Transaction> {
    let no_user = || Error::new("28000", "no PostgreSQL user name specified in startup packet");
    let role = parameters.remove("user").ok_or_else(no_user)?;
    let database = parameters.remove("database").filter(|name| !name.is_empty()).unwrap_or_else(|| role.clone());
    if database != DATABASE {
        let error = Error::new(sqlstate::INVALID_CATALOG_NAME, format!("database \"{database}\" does not exist"));
        return Err(error.with_hint(format!("A cluster has one database, \"{DATABASE}\".")));
    }
    if parameters.remove("replication").is_some_and(|value| !["false", "off", "no", "0"].contains(&value.as_str())) {
        return Err(Error::unsupported("replication connections are not supported", "Use COPY or pg_dump."));
    }
    let mut settings = options(&parameters.remove("options").unwrap_or_default())?;
    let own = parameters.into_iter().filter(|(name, _)| !name.starts_with("_pq_."));
    settings.extend(own.map(|(name, value)| (name.to_ascii_lowercase(), value)));
    settings.get("client_encoding").map_or(Ok(()), |name| check_encoding(name))?;
    let mut tx = Transaction::new(node.clone(), node.register(&role), Settings::new(settings.into_iter().collect()));
    tx.refresh_scope().await?;
    tx.commit().await?;
    Ok(tx)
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
