//! Random queries whose expressions take every form in `expressions.txt`.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const QUERIES: [&str; 5] = [
    "select id, {int}, {text}, {bool} from readers",
    "select id, {json}, {time} from readers where {bool} order by {int}, id limit 30",
    "select {bool}, {total}, {total} from readers group by 1",
    "select {total} from readers where {bool}",
    "select {int} c, rank() over (partition by {bool} order by {int}) from readers where {bool}",
];

pub struct Grammar {
    /// Each type with one of its forms.
    forms: Vec<(&'static str, &'static str)>,
}

impl Grammar {
    pub fn of_version(major: u32) -> Self {
        let form = |line: &'static str| {
            let (head, form) = line.split_once(": ").filter(|_| !line.starts_with('#'))?;
            let (name, since) = head.split_once('@').unwrap_or((head, "0"));
            (since.parse::<u32>().expect("a version") <= major).then_some((name, form))
        };
        Self { forms: include_str!("expressions.txt").lines().filter_map(form).collect() }
    }

    pub fn query(&self, seed: u64) -> String {
        let mut rng = StdRng::seed_from_u64(seed);
        let query = QUERIES[rng.random_range(0..QUERIES.len())];
        self.fill(query, 3, &mut rng)
    }

    fn fill(&self, template: &str, depth: u32, rng: &mut StdRng) -> String {
        let mut pieces = template.split('{');
        let mut text = pieces.next().unwrap_or_default().to_owned();
        for (wanted, after) in pieces.map(|piece| piece.split_once('}').expect("a closing brace")) {
            let fits = |(name, form): &&(&str, &str)| *name == wanted && (depth > 0 || !form.contains('{'));
            let (_, form) =
                Vec::from_iter(self.forms.iter().filter(fits)).choose(rng).map(|form| **form).expect(wanted);
            let inner = self.fill(form, depth.saturating_sub(1), rng);
            // Parentheses keep the types right, and a whole item or condition needs none.
            let is_whole = depth == 3 && !text.ends_with("by ");
            text += &match (is_whole, wanted) {
                (true, _) => format!("{inner}{after}"),
                // A bare number would be an ordinal.
                (false, "int") if depth == 3 => format!("({inner}) + id * 0{after}"),
                _ => format!("({inner}){after}"),
            };
        }
        text
    }
}
