//! The planner alone, under the catalog of `schema.sql`.
//!
//! `plans.txt` holds statements, each followed by its plan or refusal. `KINTSUGI_BLESS=1` writes it anew, for review.

use std::fmt::Write;
use std::sync::Arc;

use kintsugi_planner::{
    Action, Catalog, Part, Planned, Planner, Scope, SideEffect, Strategy, Target, Template, Value, catalog,
};
use kintsugi_tests::Oracle;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const EXTRAS: &str = "
    create table notes (id serial primary key, made timestamptz default now(), body text);
    insert into kintsugi.placements values ('notes'::regclass, 's', 1);
    create function loan_count() returns bigint language sql as 'select count(*) from loans';
    create function owed(who int) returns numeric language sql set kintsugi.local = on
        as 'select sum(fee) from loans where reader = who';
    analyze";

async fn planner() -> Planner {
    let mut oracle = Oracle::start().await;
    let db = &mut oracle.db;
    db.run(r#"create schema kintsugi; create table kintsugi.placements (relation oid, kind "char", key_column int2)"#)
        .await;
    db.run("create table kintsugi.lookup_columns (id int8, relation oid, column_number int2)").await;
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
    Planner::new(Catalog::from_json(&db.value(catalog::QUERY).await).expect("a catalog"))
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

#[tokio::test]
async fn plans_are_those_in_the_file() {
    let (planner, path) = (planner().await, concat!(env!("CARGO_MANIFEST_DIR"), "/system/sql/plans.txt"));
    let (expected, mut found) = (std::fs::read_to_string(path).expect("the plans"), String::new());
    for line in expected.lines().filter(|line| !line.starts_with("    ")) {
        let lines = match plan(&planner, line) {
            _ if line.is_empty() || line.starts_with("--") => Vec::new(),
            Ok(planned) => Shown(line, &planned).lines(),
            Err(refusal) => vec![format!("refused: {refusal}")],
        };
        writeln!(found, "{line}").expect("memory");
        lines.iter().for_each(|line| writeln!(found, "    {line}").expect("memory"));
    }
    if std::env::var_os("KINTSUGI_BLESS").is_some() {
        return std::fs::write(path, found).expect("a writable file");
    }
    expected.split("\n\n").zip(found.split("\n\n")).for_each(|(expected, found)| assert_eq!(found, expected));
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
async fn no_text_makes_the_planner_panic() {
    let (planner, mut rng) = (planner().await, StdRng::seed_from_u64(1));
    let files =
        [include_str!("syntax.sql"), include_str!("reads.sql"), include_str!("writes.sql"), include_str!("plans.txt")];
    let lines =
        files.iter().flat_map(|file| file.lines()).filter(|line| !line.is_empty() && !line.starts_with([' ', '-']));
    let statements: Vec<Vec<&str>> = lines.map(|line| line.split_inclusive([' ', '(', ')', ',']).collect()).collect();
    let (rounds, mut planned) = (super::number("KINTSUGI_QUERIES", 400) * 20, 0);
    for _ in 0..rounds {
        let mut pick = || statements[rng.random_range(0..statements.len())].clone();
        let (mut words, other) = (pick(), pick());
        let at = rng.random_range(0..words.len());
        match rng.random_range(0..4) {
            0 => words.truncate(at),
            1 => drop(words.remove(at)),
            2 => words[at] = other[rng.random_range(0..other.len())],
            _ => words.insert(at, other[rng.random_range(0..other.len())]),
        }
        let sql = words.concat();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| plan(&planner, &sql)));
        planned += u64::from(outcome.unwrap_or_else(|_| panic!("planning panicked: {sql}")).is_ok());
    }
    assert!(planned > rounds / 5, "only {planned} statements got as far as a plan");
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
