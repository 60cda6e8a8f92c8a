//! What a shard says of the schema changes that it has made for one statement. `kintsugi.end_change` defines it.

use std::collections::BTreeMap;

use kintsugi_conf::{Error, Result};
use kintsugi_planner::Touched;
use serde::Deserialize;
use serde_json::Value;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Description {
    pub is_lasting: bool,
    pub is_temporary: bool,
    pub changes_roles: bool,
    pub only_adds: bool,
    pub statements: Vec<String>,
    pub first_step: Value,
    pub steps: Value,
    pub copies: Vec<String>,
    relations: Vec<u32>,
    functions: Vec<u32>,
    others: bool,
    touches_all: bool,
    major: u32,
    definitions: BTreeMap<String, String>,
}

impl Description {
    /// Whether the other shards have anything to do.
    pub fn has_steps(&self) -> bool {
        !self.statements.is_empty() || !self.steps.is_null()
    }

    /// Whether they have to run this statement, with nothing before or after it.
    pub(super) fn asks_only_for(&self, sql: &str) -> bool {
        self.statements == [sql]
            && self.steps.is_null()
            && self.copies.is_empty()
            && self.first_step.get("sequences").is_none()
    }

    pub fn touched(&self) -> Touched {
        let (relations, functions) = (self.relations.clone(), self.functions.clone());
        if self.touches_all {
            Touched::Everything
        } else {
            Touched::Objects { relations, functions, others: self.others }
        }
    }

    /// An object that another shard has ended with another definition of.
    pub(super) fn difference<'a>(&'a self, theirs: &'a Self) -> Option<&'a String> {
        // Versions print definitions differently, and make different helper objects.
        let is_comparable = self.major == theirs.major || !theirs.is_lasting;
        let mut objects = self.definitions.keys().chain(theirs.definitions.keys()).filter(|_| is_comparable);
        objects.find(|object| self.definitions.get(*object) != theirs.definitions.get(*object))
    }

    /// Fails unless `shard` has ended with the definitions that the home shard has.
    pub fn require_same(&self, theirs: &Self, shard: &str) -> Result<()> {
        match self.difference(theirs) {
            None => Ok(()),
            Some(object) => Err(Error::unsupported(
                format!("the {object} would differ between the home shard and shard \"{shard}\""),
                "See kintsugi.verify() for what differs already. Drop and make that again, or drain the shard.",
            )),
        }
    }
}
