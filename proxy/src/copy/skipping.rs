//! ON_ERROR ignore. Each shard skips its own bad rows, and the node adds them up.

use kintsugi_conf::{Error, Result};
use kintsugi_planner::CopyOptions;
use kintsugi_shards::wire::Frame;

use crate::client::Client;

/// The number in a shard's closing notice of the rows that it skipped.
pub fn count_in(notice: &Frame) -> Option<u64> {
    let notice = Some(Error::from_wire(notice.body())).filter(|notice| notice.field(b'R') == Some("CopyFrom"))?;
    notice.message().split(|letter: char| !letter.is_ascii_digit()).find_map(|digits| digits.parse().ok())
}

pub struct Skipping {
    limit: Option<u64>,
    is_silent: bool,
}

impl Skipping {
    /// `None` if a bad row ends the statement. The shards judge the options themselves.
    pub fn of(options: &CopyOptions) -> Option<Self> {
        let value = |name: &str| options.iter().find(|(given, _)| given == name)?.1.first();
        let is = |name: &str, word: &str| value(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
        let limit = value("reject_limit").and_then(|limit| limit.parse().ok());
        is("on_error", "ignore").then(|| Self { limit, is_silent: is("log_verbosity", "silent") })
    }

    /// Shards must give their counts, whatever the client wants to hear.
    pub fn passed_on(&self, options: &CopyOptions, shows_notices: bool) -> Result<CopyOptions> {
        if self.limit.is_some() && !shows_notices {
            return Err(Error::unsupported(
                "REJECT_LIMIT across shards needs notices",
                "Set client_min_messages to notice.",
            ));
        }
        let is_dropped = |name: &str| name == "log_verbosity" && self.is_silent && self.limit.is_some();
        Ok(options.iter().filter(|(name, _)| !is_dropped(name)).cloned().collect())
    }

    pub fn report(&self, skipped: u64, client: &mut Client) -> Result<()> {
        if let Some(limit) = self.limit.filter(|limit| skipped > *limit) {
            let message = format!("skipped more than REJECT_LIMIT ({limit}) rows due to data type incompatibility");
            return Err(Error::new("22P02", message));
        }
        if skipped > 0 && !self.is_silent {
            let rows = if skipped == 1 { "row was" } else { "rows were" };
            let notice = Error::new("00000", format!("{skipped} {rows} skipped due to data type incompatibility"));
            client.put_fields(b'N', &notice.with_severity("NOTICE"));
        }
        Ok(())
    }
}
