//! COPY to and from tables whose rows are on several shards.
//!
//! Coming in, the node finds the ends of rows and reads their keys; the shards do all other parsing, under the
//! client's own options. Going out, it only spells values that the shards have already turned into text.

mod defaults;
mod dialect;
mod encoder;
mod field;
mod inlet;
mod load;
mod pace;
mod relayed;
mod route;
mod skipping;
mod splitter;
#[cfg(test)]
mod tests;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::CopyIn;

use self::dialect::{Dialect, Format};
pub use self::encoder::Encoder;
use self::load::Load;
pub use self::relayed::relay_in;
use self::splitter::Splitter;
use crate::activity::Reason;
use crate::client::Client;
use crate::transaction::Transaction;

/// Runs a COPY FROM STDIN, and returns its count. After an error, backends may still be in their COPY and the
/// client may still be sending.
pub async fn copy_in(tx: &mut Transaction, client: &mut Client, copy: &CopyIn) -> Result<u64> {
    let dialect = Dialect::new(&copy.options)?;
    let version = tx.home().await?.parameters.get("server_version");
    let major = version.and_then(|version| version.get(..2)?.parse().ok()).unwrap_or_default();
    let mut splitter = Splitter::new(&dialect, tx.node().limits().message_bytes, major);
    let is_binary = dialect.format == Format::Binary;
    let mut load = Load::start(tx, client, copy, dialect).await?;
    encoder::put_response(&mut client.out, b'G', is_binary, copy.columns.len());
    client.flush().await?;
    loop {
        let frame = match client.buffered()? {
            Some(frame) => frame,
            None => tx.activity.wait(Reason::Client, None, client.next()).await??,
        };
        match frame.tag() {
            b'd' => splitter.push(frame.body()),
            b'c' => splitter.close(),
            b'f' => {
                let message = format!("COPY from stdin failed: {}", frame.reader().text()?);
                return Err(Error::new(sqlstate::QUERY_CANCELED, message));
            }
            // Drivers send these without knowing that the statement was a COPY.
            b'H' | b'S' => continue,
            tag => return Err(Error::protocol(format!("unexpected message type 0x{tag:02X} during COPY from stdin"))),
        }
        while let Some(record) = splitter.next().map_err(|error| load.at_next_line(error))? {
            load.add(tx, client, &record).await?;
        }
        if frame.tag() == b'c' {
            return load.finish(tx, client).await;
        }
    }
}
