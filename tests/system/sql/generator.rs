//! Random statements over `schema.sql`, each with exactly one right answer.
//!
//! They lean toward what a planner gets wrong: equalities on and off the shard keys, in outer joins, under OR and
//! NOT, and in subqueries that group, limit or number their rows.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// Each relation, its whole-number columns with the shard key first, and its text columns.
const RELATIONS: [(&str, &[&str], &[&str]); 9] = [
    ("readers", &["id", "genre"], &["name", "nick"]),
    ("loans", &["reader", "n", "book", "days"], &[]),
    ("visits", &["reader", "minutes"], &["branch"]),
    ("books", &["id", "genre", "pages"], &["title"]),
    ("branches", &["floors"], &["name"]),
    ("genres", &["id", "parent"], &["name"]),
    ("rules", &["value"], &["name"]),
    ("fees", &["reader", "loans"], &[]),
    ("happy", &["who"], &["called"]),
];

/// The columns that an expression may use, by relation.
#[derive(Clone, Default)]
struct Scope {
    numbers: Vec<Vec<String>>,
    texts: Vec<String>,
}

impl Scope {
    fn with(&self, other: &Self) -> Self {
        Self { numbers: [&self.numbers[..], &other.numbers].concat(), texts: [&self.texts[..], &other.texts].concat() }
    }
}

struct Generator {
    rng: StdRng,
    names: usize,
    /// Each has the columns `c1` and `c2`.
    ctes: Vec<String>,
}

/// A query, or a write with what shows its effect and undoes it.
pub fn case(seed: u64) -> Vec<String> {
    let mut generator = Generator { rng: StdRng::seed_from_u64(seed), names: 0, ctes: Vec::new() };
    let mut with = String::new();
    if generator.chance(15) {
        with = format!("with shared as ({}) ", generator.query(&Scope::default(), 2, 1));
        generator.ctes.push("shared".into());
    }
    if generator.chance(85) {
        let width = generator.rng.random_range(1..4);
        return vec![with + &generator.query(&Scope::default(), width, 2)];
    }
    // A row on the wrong shard is missed by a join on its key.
    let check = "select v.*, r.id from visits v left join readers r on r.id = v.reader";
    vec!["begin".into(), with + &generator.write(), check.into(), "rollback".into()]
}

impl Generator {
    fn chance(&mut self, percent: u32) -> bool {
        self.rng.random_ratio(percent, 100)
    }

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options.choose(&mut self.rng).expect("an option").clone()
    }

    fn constant(&mut self) -> u32 {
        self.rng.random_range(0..14)
    }

    fn column(&mut self, scope: &Scope) -> String {
        let columns = self.pick(&scope.numbers);
        if self.chance(55) { columns[0].clone() } else { self.pick(&columns) }
    }

    fn number(&mut self, scope: &Scope, depth: u32) -> String {
        let column = self.column(scope);
        match self.rng.random_range(0..20) {
            0 => format!("{column} % {}", self.constant() + 2),
            1 => format!("{column} + {}", self.column(scope)),
            2 => format!("coalesce({column}, {})", self.constant()),
            3 => format!("case when {} then {column} else {} end", self.condition(scope, 0), self.constant()),
            4 if depth > 0 => self.scalar(scope, depth - 1),
            5 if !scope.texts.is_empty() => format!("length({})", self.pick(&scope.texts)),
            _ => column,
        }
    }

    fn scalar(&mut self, outer: &Scope, depth: u32) -> String {
        let (from, scope) = self.relation(outer, depth);
        let (function, column) = (self.pick(&["max", "min", "count"]), self.column(&scope));
        format!("(select {function}({column}) from {from}{})", self.filter(&scope, outer, depth))
    }

    fn condition(&mut self, scope: &Scope, depth: u32) -> String {
        let (column, constant) = (self.column(scope), self.constant());
        let not = if self.chance(30) { "not " } else { "" };
        match self.rng.random_range(0..if depth > 0 { 17 } else { 12 }) {
            0 | 1 => format!("{column} = {constant}"),
            2 => format!("{column} {not}in ({constant}, {}, {})", self.constant(), self.constant() + 9),
            3 => format!("{column} = {}", self.column(scope)),
            4 => format!("{column} is {not}null"),
            5 => format!("({} or {})", self.condition(scope, depth), self.condition(scope, 0)),
            6 => format!("not ({} and {})", self.condition(scope, 0), self.condition(scope, 0)),
            7 => format!("{column} is {not}distinct from {constant}"),
            8 => format!("{column} {not}between {constant} and 30"),
            9 if !scope.texts.is_empty() => {
                format!("{} {} 'north'", self.pick(&scope.texts), self.pick(&["=", "<", ">="]))
            }
            9..=11 => format!("{} {} {constant}", self.number(scope, 0), self.pick(&["<", ">", ">", "<>"])),
            12 | 13 => {
                let outer = if self.chance(25) { scope.clone() } else { Scope::default() };
                format!("{column} {not}in ({})", self.query(&outer, 1, depth - 1))
            }
            14 | 15 => {
                let (from, inner) = self.relation(&Scope::default(), depth - 1);
                format!("{not}exists (select from {from}{})", self.filter(&inner, scope, depth - 1))
            }
            _ => format!("{column} >= {}", self.scalar(scope, depth - 1)),
        }
    }

    /// A WHERE clause or nothing, often tied to the outer query.
    fn filter(&mut self, scope: &Scope, outer: &Scope, depth: u32) -> String {
        let mut conditions = Vec::new();
        if !outer.numbers.is_empty() && self.chance(80) {
            conditions.push(format!("{} = {}", self.column(scope), self.column(outer)));
        }
        while conditions.len() < 2 && self.chance(45) {
            conditions.push(self.condition(scope, depth));
        }
        if conditions.is_empty() { String::new() } else { format!(" where {}", conditions.join(" and ")) }
    }

    /// A subquery here may refer to `lateral`.
    fn relation(&mut self, lateral: &Scope, depth: u32) -> (String, Scope) {
        self.names += 1;
        let alias = format!("t{}", self.names);
        let qualify = |columns: &[&str]| columns.iter().map(|column| format!("{alias}.{column}")).collect();
        let (source, numbers, texts): (String, &[&str], &[&str]) = if depth > 0 && self.chance(25) {
            let keyword = if lateral.numbers.is_empty() { "" } else { "lateral " };
            (format!("{keyword}({})", self.query(lateral, 2, depth - 1)), &["c1", "c2"], &[])
        } else if !self.ctes.is_empty() && self.chance(45) {
            (self.ctes[0].clone(), &["c1", "c2"], &[])
        } else {
            let choices = if self.chance(60) { &RELATIONS[..4] } else { &RELATIONS[..] };
            let (name, numbers, texts) = self.pick(choices);
            (name.to_owned(), numbers, texts)
        };
        (format!("{source} {alias}"), Scope { numbers: vec![qualify(numbers)], texts: qualify(texts) })
    }

    fn from(&mut self, depth: u32) -> (String, Scope) {
        let (mut from, mut scope) = self.relation(&Scope::default(), depth);
        while scope.numbers.len() < 1 + depth as usize && self.chance(55) {
            let kind = self.pick(&["join", "join", "join", "left join", "left join", "right join", "full join"]);
            let lateral =
                if ["join", "left join"].contains(&kind) && self.chance(25) { scope.clone() } else { Scope::default() };
            let (right, more) = self.relation(&lateral, depth);
            let mut on = format!("{} = {}", self.column(&scope), self.column(&more));
            scope = scope.with(&more);
            if self.chance(35) {
                on = format!("{on} and {}", self.condition(&scope, 0));
            }
            from = format!("{from} {kind} {right} on {on}");
        }
        (from, scope)
    }

    fn aggregate(&mut self, scope: &Scope) -> String {
        let value = self.number(scope, 0);
        match self.rng.random_range(0..9) {
            0 | 1 => "count(*)".into(),
            2 => format!("count(distinct {value})"),
            3 => format!("sum({value}) filter (where {})", self.condition(scope, 0)),
            4 => format!("(avg({value}) * 7)::bigint"),
            5 => format!("percentile_disc(0.5) within group (order by {value})"),
            _ => format!("{}({value})", self.pick(&["sum", "min", "max", "count"])),
        }
    }

    fn select(&mut self, outer: &Scope, width: usize, depth: u32) -> String {
        let (from, scope) = self.from(depth);
        let (filter, mut tail) = (self.filter(&scope, outer, depth), String::new());
        let mut items: Vec<String> = (0..width).map(|_| self.number(&scope, depth)).collect();
        match self.rng.random_range(0..10) {
            0 => items = (0..width).map(|_| self.aggregate(&scope)).collect(),
            1..=3 => {
                items = (0..width)
                    .map(|at| if at == 0 { self.number(&scope, 0) } else { self.aggregate(&scope) })
                    .collect();
                tail = match self.rng.random_range(0..4) {
                    0 => {
                        // PostgreSQL 15 takes a column that equals a constant for constant under ROLLUP too.
                        items[0] = format!("({}) + 0", items[0]);
                        format!(" group by rollup ({})", items[0])
                    }
                    1 => format!(" group by {}, {}", items[0], self.column(&scope)),
                    _ => " group by 1".into(),
                };
                if self.chance(25) {
                    tail += &format!(" having {} > {}", self.aggregate(&scope), self.constant());
                }
            }
            4 => {
                let function = self.pick(&["rank()", "dense_rank()", "count(*)"]);
                items[width - 1] =
                    format!("{function} over (partition by {} order by {})", self.column(&scope), self.column(&scope));
            }
            _ => {}
        }
        let items: Vec<String> = items.iter().enumerate().map(|(at, item)| format!("{item} as c{}", at + 1)).collect();
        let distinct = if self.chance(15) { "distinct " } else { "" };
        format!("select {distinct}{} from {from}{filter}{tail}", items.join(", "))
    }

    /// An ORDER BY covers every column, so ties are rows that are alike.
    fn query(&mut self, outer: &Scope, width: usize, depth: u32) -> String {
        let mut query = self.select(outer, width, depth);
        let mut is_sorted = self.chance(25);
        if depth > 0 && self.chance(12) {
            let operator = self.pick(&["union", "union all", "union all", "intersect", "except", "except all"]);
            query = format!("{query} {operator} {}", self.select(outer, width, depth - 1));
        } else if !query.starts_with("select distinct") && self.chance(6) {
            (query, is_sorted) = (query.replacen("select", "select distinct on (1)", 1), true);
        }
        if is_sorted {
            let directions = ["", "", " desc", " nulls first", " desc nulls last"];
            let keys: Vec<String> =
                (1..=width).map(|at| format!("{}{at}{}", self.pick(&["", "c"]), self.pick(&directions))).collect();
            query += &format!(" order by {}", keys.join(", "));
            // PostgreSQL 15 lets WITH TIES into its index plan for min and max, and fails.
            let has_extreme = query.contains("min(") || query.contains("max(");
            let ties = if has_extreme { " limit 4" } else { " fetch first 4 rows with ties" };
            query += self.pick(&["", " limit 9", " limit 20 offset 3", " offset 2", ties]);
        }
        query
    }

    fn write(&mut self) -> String {
        let target =
            Scope { numbers: vec![vec!["v.reader".into(), "v.minutes".into()]], texts: vec!["v.branch".into()] };
        let none = Scope::default();
        let (other, more) = self.relation(&none, 1);
        let joined =
            format!("{} = {} and {}", self.column(&target), self.column(&more), self.condition(&target.with(&more), 0));
        match self.rng.random_range(0..6) {
            0 => format!("insert into visits (reader, minutes) ({}) returning *", self.query(&none, 2, 1)),
            1 => format!("delete from visits v{} returning *", self.filter(&target, &none, 2)),
            2 => format!("delete from visits v using {other} where {joined}"),
            3 => format!("update visits v set minutes = {} from {other} where {joined}", self.number(&target, 0)),
            4 => {
                let source = format!("(select c1, max(c2) c2 from ({}) s group by 1) s", self.query(&none, 2, 1));
                format!(
                    "merge into visits v using {source} on {} = s.c1 when matched and c2 > 9 then delete \
                     when matched then update set minutes = c2 when not matched then insert values (c2, 'new', c1)",
                    self.column(&target)
                )
            }
            _ => {
                let (column, value) = (self.pick(&["reader", "minutes"]), self.number(&target, 1));
                format!("update visits v set {column} = {value}{} returning *", self.filter(&target, &none, 1))
            }
        }
    }
}
