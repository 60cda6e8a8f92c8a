//! Whole-system tests. They are modules of one program, because each program costs a link.

mod clients;
mod commit;
mod copy;
mod fixtures;
mod guarded_cassandra;
mod lifecycle;
mod log_store;
mod moves;
mod paging;
mod pgbench;
mod placement;
mod protocol;
mod replay;
mod schema;
mod sequences;
mod serve;
mod session;
mod shipping;
mod sql;
mod survival;
mod upheaval;
