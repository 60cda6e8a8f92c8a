//! SQL text and a catalog in, a plan out.
#![allow(dead_code, unused_imports)]

pub mod catalog;
mod plan;
mod scan;

use kintsugi_conf::{Error, Result};

pub use catalog::Catalog;
pub use plan::*;
pub use scan::{literal_value, split};

pub struct Planner {
    catalog: Catalog,
}

impl Planner {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn plan(&self, _statement: &str, _scope: &Scope, _strategy: Strategy) -> Result<Planned> {
        Err(Error::internal("not planned"))
    }
}
