//! The `kintsugi` command: a node that makes many PostgreSQL servers look like one.
//!
//! Each module uses only those below it in this list.
//!
//! | Modules | Job |
//! | --- | --- |
//! | `server`, `dev`, `status`, `load`, `restore` | The commands |
//! | `http` | The HTTP port |
//! | `upkeep`, `deadlock` | Work in the background |
//! | `session`, `authentication`, `role` | PostgreSQL's protocol, with one client |
//! | `execute` | Runs a statement of any kind into a sink, and does its duties |
//! | `schema`, `paging`, `query`, `copy` | Carries one kind of plan out on the shards |
//! | `transaction` | A session's backends, its settings, and the commit |
//! | `node`, `listener`, `catalogs`, `type_maps`, `activity`, `telemetry`, `secrecy` | What all sessions share |
//! | `sink`, `client` | Where rows go |
//! | `lengthy`, `memory` | Keep a large statement from stalling other sessions, and give its memory back |

mod accept;
mod activity;
mod authentication;
mod catalogs;
mod client;
mod copy;
mod deadlock;
mod dev;
mod execute;
mod http;
mod lengthy;
mod listener;
mod load;
mod memory;
mod node;
mod paging;
mod query;
mod renewal;
mod restore;
mod role;
mod schema;
mod secrecy;
mod sequences;
mod server;
mod session;
mod sink;
mod status;
mod telemetry;
mod transaction;
mod type_maps;
mod types;
mod upkeep;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::telemetry::logs;

/// The planner recurses as deep as a statement nests.
const STACK_BYTES: usize = 16 << 20;

/// Makes many PostgreSQL servers look like one.
#[derive(Parser)]
#[command(name = "kintsugi", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// How to write the log lines on standard error
    #[arg(long, global = true, value_enum, default_value_t, value_name = "FORMAT")]
    log_format: logs::Format,
    /// Serve although commits are lost; LOSS is the name that the node gave when it refused to
    #[arg(long, global = true, value_name = "LOSS")]
    accept_loss: Option<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a whole cluster on 127.0.0.1, with local shards and no passwords
    Dev(dev::Options),
    /// Run a node as a TOML file describes it
    Serve {
        #[arg(long, value_name = "FILE", default_value = "kintsugi.toml")]
        config: PathBuf,
    },
    /// Show a cluster's shards, nodes, moves and tasks; fail unless every shard serves
    Status(status::Options),
    /// Build a new cluster that is an old one as it was at an instant
    Restore(restore::Options),
    /// Load CSV or TSV files into a table, all or nothing
    Load(Box<load::Options>),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let Arguments { command, log_format, accept_loss } = Arguments::parse();
    logs::start(log_format);
    match run(command, accept_loss) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if log_format == logs::Format::Json => {
            tracing::error!(code = error.code(), "{error}");
            ExitCode::FAILURE
        }
        Err(error) => {
            eprintln!("kintsugi: {error}");
            ExitCode::FAILURE
        }
    }
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()
}

fn run(command: Command, accept_loss: Option<String>) -> kintsugi_conf::Result<()> {
    let runtime = runtime()?;
    let (settings, front) = match command {
        Command::Status(options) => return runtime.block_on(status::run(options)),
        Command::Load(options) => return runtime.block_on(load::run(*options)),
        Command::Dev(options) => options.settings()?,
        Command::Serve { config } => kintsugi_conf::file::read(&config)?,
        Command::Restore(options) => return runtime.block_on(options.run()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "kintsugi", &mut script);
            return Ok(std::io::stdout().write_all(&script)?);
        }
    };
    runtime.block_on(server::run(kintsugi_conf::Settings { accept_loss, ..settings }, front))
}
