//! Reads back the settings that a query may have changed on the home shard, so that they follow the session.

use async_trait::async_trait;
use kintsugi_conf::Result;
use kintsugi_planner::Value;

use crate::query::statement::{Datum, Job};
use crate::sink::Sink;
use crate::transaction::{Duty, Transaction, Turn};

/// A value that is longer is not taken for the name of a setting.
const NAME_BYTES: usize = 200;

#[derive(Default)]
pub struct FollowSettings {
    /// Those that it may give to `set_config`, and whether there may be others.
    names: Vec<String>,
    any: bool,
    /// It may have made temporary tables too, which change what names mean and keep the backend.
    is_unseen: bool,
}

impl FollowSettings {
    pub fn named(&mut self, name: &[u8]) {
        self.names.extend(String::from_utf8(name.to_ascii_lowercase()).ok().filter(|name| !name.contains('\0')));
    }

    pub fn named_by_parameter(&mut self, job: Job<'_>, index: usize) {
        self.named_by(job, &Value::Parameter(index), |_| true);
    }

    /// A computed name is most likely one of the statement's values. PostgreSQL itself lists all but custom settings.
    pub fn any(&mut self, job: Job<'_>) {
        if std::mem::replace(&mut self.any, true) {
            return;
        }
        let literals = (0..job.planned.literals.len()).map(|index| Value::Literal { index, negated: false });
        for value in literals.chain((0..job.bound.values.len()).map(Value::Parameter)) {
            self.named_by(job, &value, |name| name.len() < NAME_BYTES && name.contains(&b'.'));
        }
    }

    pub fn of_unseen_code(&mut self, job: Job<'_>) {
        self.any(job);
        self.is_unseen = true;
    }

    fn named_by(&mut self, job: Job<'_>, value: &Value, counts: fn(&[u8]) -> bool) {
        for datum in job.data(value).flatten() {
            match datum {
                Datum::Text(name, _) if counts(&name) => self.named(&name),
                Datum::Binary(name, _) if counts(name) => self.named(name),
                _ => {}
            }
        }
    }
}

#[async_trait]
impl Duty for FollowSettings {
    fn turn() -> Turn {
        Turn::Settings
    }

    async fn before_statement(&self, tx: &mut Transaction, _: &mut dyn Sink) -> Result<()> {
        tx.before_setting(tx.topology().home).await
    }

    async fn after_statement(&self, tx: &mut Transaction, _: &mut dyn Sink, _: bool) -> Result<()> {
        let (schema, mut names) = (tx.schema(), self.names.clone());
        if self.any {
            names.extend(schema.planner.custom_settings().iter().cloned());
        }
        tx.after_set_config(&names, self.any).await?;
        tx.distrust_settings();
        if self.is_unseen {
            tx.settings.changed_relations();
            tx.refresh_scope().await?;
        }
        Ok(())
    }
}
