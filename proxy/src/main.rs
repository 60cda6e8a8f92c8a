//! The `kintsugi` command: a node that makes many PostgreSQL servers look like one.
//!
//! A `session` speaks the protocol with one `client`, and does its work in a `transaction` on the shards:
//! queries through `execute` and `paging`, and the rest through `schema` and `copy`.

mod activity;
mod authentication;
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
mod server;
mod session;
mod transaction;

use std::io::IsTerminal;
use std::path::PathBuf;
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
    /// Run a node as a TOML file describes it
    Serve {
        #[arg(long, value_name = "FILE", default_value = "kintsugi.toml")]
        config: PathBuf,
    },
}

fn main() -> ExitCode {
    let command = Command::parse();
    let filter = EnvFilter::try_from_env("KINTSUGI_LOG").unwrap_or_else(|_| EnvFilter::new("warn,kintsugi=info"));
    let is_terminal = std::io::stderr().is_terminal();
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(is_terminal).init();
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("kintsugi: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> kintsugi_conf::Result<()> {
    let (settings, front) = match command {
        Command::Dev(options) => options.settings()?,
        Command::Serve { config } => kintsugi_conf::file::read(&config)?,
    };
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    runtime.block_on(server::run(settings, front))
}
