//! The `kintsugi` command: a node that makes many PostgreSQL servers look like one.
//!
//! A `session` speaks the protocol with one `client`, and does its work in a `transaction` on the shards:
//! queries through `execute` and `paging`, and the rest through `schema` and `copy`.

mod activity;
mod client;
mod copy;
mod deadlock;
mod dev;
mod execute;
mod http;
mod node;
mod paging;
mod schema;
mod sequences;
mod session;
mod transaction;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

/// The planner recurses as deep as a statement nests.
const STACK_BYTES: usize = 16 << 20;

/// Makes many PostgreSQL servers look like one.
#[derive(Parser)]
#[command(name = "kintsugi", version)]
enum Command {
    /// Run a whole cluster on 127.0.0.1, with local shards and no passwords
    Dev(dev::Options),
}

fn main() -> ExitCode {
    let Command::Dev(options) = Command::parse();
    let filter = EnvFilter::try_from_env("KINTSUGI_LOG").unwrap_or_else(|_| EnvFilter::new("warn,kintsugi=info"));
    let is_terminal = std::io::stderr().is_terminal();
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(is_terminal).init();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build();
    match runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(dev::run(options))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kintsugi: {error}");
            ExitCode::FAILURE
        }
    }
}
