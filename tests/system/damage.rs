//! A log that is damaged, cut short, older than its shards, or full.
