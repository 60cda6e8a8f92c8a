//! A COPY FROM that one shard runs as the client wrote it.

use bytes::BufMut;
use kintsugi_conf::{Error, Result};
use kintsugi_shards::ShardId;

use super::pace::Pace;
use crate::client::Client;
use crate::transaction::Transaction;

/// Passes the client's data on until it ends, or until the shard refuses it.
pub async fn relay_in(tx: &mut Transaction, shard: ShardId, client: &mut Client) -> Result<Option<Error>> {
    client.flush().await?;
    let mut pace = Pace::default();
    loop {
        let backend = tx.joined_one(shard)?;
        while let Some(frame) = client.buffered()? {
            match frame.tag() {
                b'd' => backend.out.put_slice(frame.bytes()),
                b'c' | b'f' => {
                    backend.out.put_slice(frame.bytes());
                    return Ok(None);
                }
                b'H' | b'S' => {}
                tag => {
                    return Err(Error::protocol(format!("unexpected message type 0x{tag:02X} during COPY from stdin")));
                }
            }
        }
        let bytes = backend.out.len();
        tokio::select! {
            biased;
            frame = backend.next() => match frame? {
                frame if frame.tag() == b'E' => return Ok(Some(Error::from_wire(frame.body()))),
                notice => {
                    client.forward(&notice);
                    client.flush_if_full().await?;
                }
            },
            more = client.receive() => more?,
        }
        backend.flush().await?;
        pace.after(tx, shard, bytes).await;
    }
}
