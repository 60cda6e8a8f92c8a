//! All that a cluster must still have after it has lost its shards.

use std::collections::BTreeMap;

use kintsugi_tests::{Cluster, Db};

/// What `pg_dump` leaves out, besides the rows of materialized views.
const VIEWS: [&str; 2] = ["kintsugi.tables", "kintsugi.lookups"];
const DEFINITIONS: &str = "select * from kintsugi.definitions()";
const TABLES: &str =
    "select oid::regclass, oid in (select relation from kintsugi.placements where kind = 'r') from pg_class
    where relkind = 'r' and relpersistence = 'p' and oid >= 16384
        and (relnamespace <> 'kintsugi'::regnamespace or relname like 'lookup_entries_%')";
const SHOWN: usize = 12;

/// How often it has each definition and each row. Their order means nothing.
#[derive(Clone, Default)]
pub struct State(BTreeMap<String, i64>);

impl State {
    pub async fn of(cluster: &Cluster, db: &mut Db) -> Self {
        let (dump, roles) = tokio::join!(
            cluster.run_client("pg_dump", &["--create", "--no-unlogged-table-data"]),
            cluster.run_client("pg_dumpall", &["--roles-only", "--dbname"])
        );
        let mut state = Self::default();
        state.add_dump(&dump);
        state.add_dump(&roles.replace('\n', "\n\n"));
        let filled = "select oid::regclass from pg_class where relkind = 'm' and relispopulated";
        for view in db.lines(filled).await.iter().map(String::as_str).chain(VIEWS) {
            db.lines(&format!("select * from {view}")).await.iter().for_each(|row| state.add(format!("{view}: {row}")));
        }
        state
            .add_shards(cluster, &db.lines("select name from kintsugi.shards where membership = 'active'").await)
            .await;
        state
    }

    /// What no dump through a node shows: each shard's own schema and rows, with its copies and the entries of lookups.
    async fn add_shards(&mut self, cluster: &Cluster, shards: &[String]) {
        let mut first = None;
        for shard in shards {
            let (mut db, mut common) = (cluster.shard(shard).await, Self::default());
            db.run("set search_path = pg_catalog").await;
            db.lines(DEFINITIONS).await.into_iter().for_each(|definition| common.add(definition));
            for table in db.lines(TABLES).await {
                let (name, is_reference) = table.rsplit_once('|').expect("two columns");
                for row in db.run(&format!("table only {name}")).await.rows {
                    if is_reference == "t" {
                        common.add(format!("{name}: {row:?}"));
                    } else {
                        self.add(format!("{shard} {name}: {row:?}"));
                    }
                }
            }
            let differences = first.get_or_insert_with(|| common.clone()).clone().differences(&common);
            assert!(differences.is_empty(), "{shard} differs from {}:\n{}", shards[0], differences.join("\n"));
        }
        self.0.extend(first.expect("a shard").0);
    }

    fn add(&mut self, fact: String) {
        *self.0.entry(fact).or_default() += 1;
    }

    fn add_dump(&mut self, dump: &str) {
        let (mut lines, mut definition) = (dump.lines(), String::new());
        while let Some(line) = lines.next() {
            if line.starts_with("COPY ") {
                lines.by_ref().take_while(|row| *row != "\\.").for_each(|row| self.add(format!("{line} {row}")));
            } else if line.is_empty() {
                self.add(with_bare_nulls(&std::mem::take(&mut definition)));
            // A sequence skips ahead after a crash, and the key of `\restrict` is random.
            } else if !["--", "\\", "SELECT pg_catalog.setval"].iter().any(|start| line.starts_with(start)) {
                definition += line;
            }
        }
        self.0.remove("");
    }

    pub fn differences(mut self, after: &Self) -> Vec<String> {
        after.0.iter().for_each(|(fact, count)| *self.0.entry(fact.clone()).or_default() -= count);
        let differing = self.0.into_iter().filter(|(_, surplus)| *surplus != 0).take(SHOWN);
        differing
            .map(|(fact, surplus)| format!("{} {fact:.1500}", if surplus > 0 { "lost:" } else { "new: " }))
            .collect()
    }
}

/// A row has a bare NULL for each field that its type got later. No dump can say that, so from an image it has a label.
fn with_bare_nulls(definition: &str) -> String {
    let Some((before, mut rest)) = definition.split_once("ROW(") else { return definition.to_owned() };
    let mut text = format!("{before}ROW(");
    while let Some((before, label)) = rest.split_once("NULL::") {
        // That of a domain is in parentheses.
        let field = before.strip_suffix('(').filter(|field| field.is_empty() || field.ends_with([' ', '(']));
        let mut depth = i32::from(field.is_some());
        let end = label.find(|letter| {
            depth += i32::from(letter == '(') - i32::from(letter == ')');
            depth < 0 || depth == 0 && letter == ','
        });
        text += field.unwrap_or(before);
        text += "NULL";
        rest = &label[end.unwrap_or(label.len())..];
    }
    text + rest
}
