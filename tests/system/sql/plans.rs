//! The planner alone, under the catalog of `schema.sql`.
//!
//! `plans.txt` holds statements, each followed by its plan or refusal. `KINTSUGI_BLESS=1` writes it anew, for review,
//! and the fuzzer's copy of the catalog too.

use std::fmt::Write;
use std::fs;
use std::sync::Arc;

use kintsugi_planner::catalog::Table;
use kintsugi_planner::{
    Action, Catalog, Part, Planned, Planner, Scope, SideEffect, Strategy, Target, Template, Value, catalog,
};
use kintsugi_tests::Oracle;

use crate::catalog::install_reader;

const PLANS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/system/sql/plans.txt");
const FUZZERS_CATALOG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/catalog.json");
const EXTRAS: &str = "
    create table notes (id serial primary key, made timestamptz default now(), body text);
    insert into kintsugi.placements values ('notes'::regclass, 's', 1);
    create function loan_count() returns bigint language sql as 'select count(*) from loans';
    create function owed(who int) returns numeric language sql set kintsugi.local = on
        as 'select sum(fee) from loans where reader = who';
    analyze";

async fn catalog_json() -> String {
    let mut oracle = Oracle::start().await;
    let db = &mut oracle.db;
    install_reader(db).await;
    let schema = include_str!("schema.sql");
    db.run(schema).await;
    for words in schema.lines().filter_map(|line| line.strip_prefix("-- @")).map(|line| Vec::from_iter(line.split(' ')))
    {
        let (kind, table, column) = (&words[0][..1], words[1], words.get(2).unwrap_or(&""));
        let key =
            format!("select attnum from pg_attribute where attrelid = '{table}'::regclass and attname = '{column}'");
        db.run(&format!("insert into kintsugi.placements values ('{table}'::regclass, '{kind}', ({key}))")).await;
    }
    db.run(EXTRAS).await;
    db.value(catalog::QUERY).await
}

async fn planner() -> Planner {
    Planner::new(Catalog::from_json(&catalog_json().await).expect("a catalog"))
}

fn plan(planner: &Planner, sql: &str) -> kintsugi_conf::Result<Planned> {
    let scope = Scope { search_path: vec!["pg_catalog".into(), "public".into()], ..Scope::default() };
    planner.plan(sql, &scope, Strategy::Cheapest)
}

struct Shown<'a>(&'a str, &'a Planned);

impl Shown<'_> {
    fn sql(&self, template: &Template) -> String {
        let part = |part: &Part| match part {
            Part::Text(text) => text.replace('"', ""),
            Part::Literal(index) => self.0[self.1.literals[*index].clone()].to_owned(),
            Part::Parameter(index) => format!("${}", index + 1),
            Part::Input(step) => format!("[step {}]", step + 1),
            Part::Now => "[now]".into(),
            Part::Cursor => "[cursor]".into(),
            Part::List(_) => "[list]".into(),
            Part::Owned(key) => format!("[owned {}]", key.replace('"', "")),
        };
        template.iter().map(part).collect()
    }

    fn value(&self, value: &Value) -> String {
        match value {
            Value::Literal { index, negated } => {
                ["", "-"][usize::from(*negated)].to_owned() + &self.sql(&vec![Part::Literal(*index)])
            }
            Value::Parameter(index) => self.sql(&vec![Part::Parameter(*index)]),
            other => format!("{other:?}"),
        }
    }

    fn target(&self, target: &Target) -> String {
        match target {
            Target::Keys(keys) => {
                format!("Keys({})", Vec::from_iter(keys.iter().map(|key| self.value(&key.value))).join(", "))
            }
            Target::Split(steps) => format!("Split(step {})", steps[0] + 1),
            other => format!("{other:?}"),
        }
    }

    fn lines(&self) -> Vec<String> {
        let (mut lines, effects) = (Vec::new(), &self.1.plan.effects);
        match &self.1.plan.action {
            Action::Query(query) => {
                lines.extend(query.direct.iter().map(|target| format!("direct: {}", self.target(target))));
                lines.extend(query.refusal.iter().map(|refusal| format!("or else refused: {refusal}")));
                let steps = (1..).zip(&query.steps);
                lines.extend(steps.map(|(number, step)| {
                    let access = if step.access.writes() { format!(" ({:?})", step.access) } else { String::new() };
                    format!("{number}. {}{access}: {}", self.target(&step.target), self.sql(&step.sql))
                }));
                let (merge, counts) = (&query.merge, [&query.merge.offset, &query.merge.limit]);
                if !merge.order.is_empty() || merge.limit.is_some() {
                    let order = Vec::from_iter(merge.order.iter().map(|key| key.comparison));
                    let [offset, limit] =
                        counts.map(|count| count.as_ref().map_or("none".into(), |count| self.value(count)));
                    lines.push(format!("merge: {order:?}, offset {offset}, limit {limit}"));
                }
            }
            Action::Page(page) => {
                lines.push(format!("page on {}: {}", self.target(&page.target), self.sql(&page.sql)));
                lines.push(format!("identity: {}", self.sql(&page.identity)));
            }
            Action::CopyIn(copy) => {
                lines.push(format!("copy into {} {:?} {:?}", copy.table.name, copy.columns, copy.options))
            }
            other => lines.push(format!("{other:?}")),
        }
        let flags = [
            (effects.has(&SideEffect::Watched), "watched"),
            (effects.cascades, "cascades"),
            (effects.writes_any_partition, "any partition"),
        ];
        let named = effects.side_effects.iter().filter_map(|effect| match effect {
            SideEffect::Draws(name) | SideEffect::Sets(name) => Some(name.as_str()),
            _ => None,
        });
        let effects = Vec::from_iter(flags.iter().filter(|(holds, _)| *holds).map(|(_, name)| *name).chain(named));
        lines.extend((!effects.is_empty()).then(|| format!("effects: {}", effects.join(", "))));
        lines
    }
}

/// What `plans.txt` would be with this planner.
fn replanned(planner: &Planner) -> String {
    let mut found = String::new();
    for line in fs::read_to_string(PLANS).expect("the plans").lines().filter(|line| !line.starts_with("    ")) {
        let lines = match plan(planner, line) {
            _ if line.is_empty() || line.starts_with("--") => Vec::new(),
            Ok(planned) => Shown(line, &planned).lines(),
            Err(refusal) => vec![format!("refused: {refusal}")],
        };
        writeln!(found, "{line}").expect("memory");
        lines.iter().for_each(|line| writeln!(found, "    {line}").expect("memory"));
    }
    found
}

#[track_caller]
fn assert_same_plans(found: &str, expected: &str) {
    for (found, expected) in found.split("\n\n").zip(expected.split("\n\n")) {
        assert_eq!(found, expected, "KINTSUGI_BLESS=1 writes the file anew");
    }
    assert_eq!(found.len(), expected.len());
}

fn is_blessing() -> bool {
    std::env::var_os("KINTSUGI_BLESS").is_some()
}

#[tokio::test]
async fn plans_are_those_in_the_file() {
    let found = replanned(&planner().await);
    if is_blessing() {
        // By a rename, as the next test may be reading it.
        let draft = format!("{PLANS}.new");
        return fs::write(&draft, found).and_then(|()| fs::rename(draft, PLANS)).expect("a writable file");
    }
    assert_same_plans(&found, &fs::read_to_string(PLANS).expect("the plans"));
}

/// Its text depends on PostgreSQL's version, so what counts is that it has the same tables and gives the same plans.
#[tokio::test]
async fn the_fuzzers_catalog_is_current() {
    let live = catalog_json().await;
    if is_blessing() {
        let json: serde_json::Value = serde_json::from_str(&live).expect("JSON");
        fs::write(FUZZERS_CATALOG, format!("{json}\n").replace("},{", "},\n{").replace("],[", "],\n["))
            .expect("a writable file");
    }
    let [stored, live] = [fs::read_to_string(FUZZERS_CATALOG).expect("the catalog"), live].map(|json| {
        let planner = Planner::new(Catalog::from_json(&json).expect("a catalog of the present shape"));
        let columns = |table: &Arc<Table>| Vec::from_iter(table.columns.iter().map(|column| column.name.clone()));
        let mut tables = Vec::from_iter(planner.catalog().tables().map(|table| (table.name.clone(), columns(table))));
        tables.sort();
        (tables, replanned(&planner))
    });
    assert_eq!(stored.0, live.0, "KINTSUGI_BLESS=1 writes the file anew");
    assert_same_plans(&stored.1, &live.1);
}

#[tokio::test]
async fn statements_share_a_plan_unless_a_literal_shaped_it() {
    let planner = planner().await;
    let shares = |one: &str, other: &str| {
        let [one, other] = [one, other].map(|sql| plan(&planner, sql).expect("a plan").plan);
        Arc::ptr_eq(&one, &other)
    };
    assert!(shares("select * from readers where id = 1", "select * from readers where id = 23"));
    assert!(!shares("select * from branches where name = '7'", "select * from branches where name = 7"));
    assert!(!shares("select n, days from loans order by 1", "select n, days from loans order by 2"));
    assert!(!shares("select set_config('a.b', '', false)", "select set_config('a.c', '', false)"));
    assert!(!shares("select 1 into one", "select 2 into one"));
}

#[tokio::test]
async fn deep_statements_fit_the_stack_or_are_too_complex() {
    let planner = planner().await;
    let nestings = [
        ("select n from loans where n = ", "(", "1", ")"),
        ("select n from loans where n = ", "abs(", "1", ")"),
        ("select * from ", "(select * from ", "loans", " limit 9) s"),
        ("select n from loans where n in ", "(select n from loans where n in ", "(1)", ")"),
        ("select count(*) from loans", "", "", " join books on true"),
        ("", "(", "select n from loans", ")"),
        ("", "with w as (", "select n from loans", ") select * from w"),
    ];
    let check = move || {
        for (head, open, core, close) in nestings {
            let nested =
                |depth: usize| plan(&planner, &format!("{head}{}{core}{}", open.repeat(depth), close.repeat(depth)));
            assert!(nested(40).is_ok(), "{open}{close}");
            for depth in [80, 120, 245] {
                assert!(nested(depth).map_or_else(|error| error.code() == "54001", |_| true), "{open}{close}");
            }
            assert_eq!(nested(5000).map(drop).map_err(|error| error.code().to_owned()), Err("54001".into()));
        }
        assert!(
            plan(&planner, &format!("select n from loans where reader = 1{}", " or reader = 2".repeat(20_000))).is_ok()
        );
    };
    // Half of what the node gives its threads.
    std::thread::Builder::new().stack_size(8 << 20).spawn(check).expect("a thread").join().expect("no panic");
}
