//! Whole-system tests. They are modules of one program, because each program costs a link.

mod log_store;
