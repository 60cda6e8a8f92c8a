//! Finds the rows in which two snapshots of a table differ, in bounded memory and with no sort.
//!
//! A first reading adds each row's hash to one of many sums, chosen by its key. Only if sums differ are both read
//! again, for the rows that belong to those sums. Rows are compared as text, as some types have no `=`.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use kintsugi_conf::Result;
use kintsugi_shards::Shard;
use serde::Serialize;

use crate::image::Format;
use crate::snapshot::{Relation, Sink, Snapshot};

const SUMS: usize = 1 << 16;
/// About how many rows a second reading keeps.
const KEPT_ROWS: usize = 40_000;
const SHOWN_BYTES: usize = 200;

/// A row of `kintsugi.verify()`, but for its shard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Difference {
    pub relation: Option<String>,
    pub key: Option<String>,
    pub problem: &'static str,
    pub expected: Option<String>,
    pub found: Option<String>,
}

pub const MORE: &str = "more differences";

#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub snapshot: &'a Snapshot,
    /// If its schema may change meanwhile.
    pub shard: Option<&'a Shard>,
    pub relations: &'a [Relation],
}

/// Gives each difference to `report`, which says whether it wants more.
pub async fn compare(
    expected: Side<'_>,
    found: Side<'_>,
    report: &mut (dyn FnMut(Difference) -> bool + Send),
) -> Result<()> {
    let mut pairs = BTreeMap::<String, [Option<&Relation>; 2]>::new();
    for (index, side) in [expected, found].into_iter().enumerate() {
        side.relations.iter().for_each(|relation| pairs.entry(relation.quoted()).or_default()[index] = Some(relation));
    }
    for pair in pairs.into_values() {
        let [ours, theirs] = pair.map(|side| side.map(|it| (it.columns.join(", "), it.is_populated)));
        let differences = match pair {
            [Some(one), Some(other)] if ours == theirs => compare_rows([(expected, one), (found, other)]).await?,
            _ => {
                let [expected, found] = [ours, theirs].map(|side| side.map(|(columns, _)| format!("({columns})")));
                vec![Difference { problem: "definition differs", expected, found, ..Difference::default() }]
            }
        };
        let name = pair.iter().flatten().next().map(|it| format!("{}.{}", it.schema, it.name));
        if !differences.into_iter().all(|difference| report(Difference { relation: name.clone(), ..difference })) {
            break;
        }
    }
    Ok(())
}

async fn compare_rows(sides: [(Side<'_>, &Relation); 2]) -> Result<Vec<Difference>> {
    let relation = sides[0].1;
    let is_key = relation.columns.iter().map(|column| relation.key.contains(column));
    let mut tally = Tally::new(relation.columns.iter().cloned().zip(is_key).collect());
    read_both(sides, &mut tally).await?;
    if tally.choose() {
        read_both(sides, &mut tally).await?;
    }
    Ok(tally.differences())
}

async fn read_both(sides: [(Side<'_>, &Relation); 2], tally: &mut Tally) -> Result<()> {
    for ((side, relation), sign) in sides.into_iter().zip([-1, 1]) {
        tally.sign = sign;
        side.snapshot.read(side.shard, relation, Format::Text, tally).await?;
    }
    Ok(())
}

struct Tally {
    /// Each with whether it is in the key.
    columns: Vec<(String, bool)>,
    hasher: RandomState,
    /// Expected rows count as -1, and found ones as 1.
    sign: i64,
    sums: Vec<i64>,
    rows: usize,
    /// The sums whose rows the second reading keeps, and whether those are all that differ.
    chosen: Option<(HashSet<usize>, bool)>,
    /// By the hashes of the key and of the row: how many more were found than expected, the key and the row.
    kept: BTreeMap<(u64, u64), (i64, String, String)>,
}

impl Tally {
    fn new(columns: Vec<(String, bool)>) -> Self {
        let (hasher, kept) = Default::default();
        Self { columns, hasher, sign: 0, sums: vec![0; SUMS], rows: 0, chosen: None, kept }
    }

    fn key_of<'a>(&'a self, row: &'a [u8]) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        let width = self.columns.iter().rposition(|(_, is_key)| *is_key).map_or(0, |last| last + 1);
        let fields = self.columns[..width].iter().zip(row.split(|byte| *byte == b'\t'));
        fields.filter(|((_, is_key), _)| *is_key).map(|((name, _), value)| (name.as_str(), value))
    }

    /// Whether a second reading is needed.
    fn choose(&mut self) -> bool {
        let mut differing = (0..SUMS).filter(|index| self.sums[*index] != 0);
        let most = (KEPT_ROWS / self.rows.div_ceil(SUMS).max(1)).max(1);
        let chosen: HashSet<usize> = differing.by_ref().take(most).collect();
        let (is_needed, is_all) = (!chosen.is_empty(), differing.next().is_none());
        self.chosen = Some((chosen, is_all));
        is_needed
    }

    fn differences(self) -> Vec<Difference> {
        let (mut differences, mut last_key) = (Vec::<Difference>::new(), None);
        for ((key_hash, _), (surplus, key, row)) in self.kept.into_iter().filter(|(_, kept)| kept.0 != 0) {
            let (expected, found) = if surplus < 0 { (Some(row), None) } else { (None, Some(row)) };
            match differences.last_mut().filter(|_| last_key.replace(key_hash) == Some(key_hash)) {
                Some(last) if last.expected.is_some() != expected.is_some() && last.problem != "row differs" => {
                    (last.expected, last.found) = (last.expected.take().or(expected), last.found.take().or(found));
                    last.problem = "row differs";
                }
                _ => {
                    let problem = if surplus < 0 { "row is missing" } else { "row is extra" };
                    let key = Some(key).filter(|key| !key.is_empty());
                    let difference = Difference { relation: None, key, problem, expected, found };
                    let room = KEPT_ROWS.saturating_sub(differences.len());
                    differences.extend(std::iter::repeat_n(difference, room.min(surplus.unsigned_abs() as usize)));
                }
            }
            last_key = Some(key_hash);
        }
        differences.sort_by(|one, other| one.key.cmp(&other.key));
        let is_all = self.chosen.is_none_or(|(_, is_all)| is_all);
        differences.extend((!is_all).then(|| Difference { problem: MORE, ..Difference::default() }));
        differences
    }
}

impl Sink for Tally {
    fn splits_chunks(&self) -> bool {
        true
    }

    fn push(&mut self, row: &[u8]) -> bool {
        let row = row.strip_suffix(b"\n").unwrap_or(row);
        let hash = self.hasher.hash_one(row);
        let key_hash = self.key_of(row).fold(None, |hash, (_, value)| Some(self.hasher.hash_one((hash, value))));
        let key_hash = key_hash.unwrap_or(hash);
        let index = key_hash as usize % SUMS;
        match &self.chosen {
            None => {
                self.sums[index] = self.sums[index].wrapping_add(self.sign.wrapping_mul(hash as i64));
                self.rows += 1;
            }
            Some((chosen, _)) if chosen.contains(&index) => {
                let key: Vec<_> = self.key_of(row).map(|(name, value)| format!("{name}={}", shown(value))).collect();
                self.kept.entry((key_hash, hash)).or_insert_with(|| (0, key.join(", "), shown(row))).0 += self.sign;
            }
            Some(_) => {}
        }
        false
    }
}

pub fn shown(text: &[u8]) -> String {
    let start = String::from_utf8_lossy(&text[..text.len().min(SHOWN_BYTES)]).replace('\t', ", ");
    if text.len() > SHOWN_BYTES { start + "..." } else { start }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn differences(has_key: bool, expected: &[&str], found: &[&str]) -> Vec<String> {
        let mut tally = Tally::new(vec![("n".into(), false), ("k".into(), has_key)]);
        for reading in 0..2 {
            for (rows, sign) in [(expected, -1), (found, 1)] {
                tally.sign = sign;
                rows.iter().for_each(|row| _ = tally.push(row.as_bytes()));
            }
            let _ = reading == 0 && tally.choose();
        }
        let line =
            |it: Difference| [Some(it.problem.into()), it.key, it.expected, it.found].map(Option::unwrap_or_default);
        tally.differences().into_iter().map(|difference| line(difference).join("|")).collect()
    }

    #[test]
    fn rows_pair_up_by_key_and_twins_count() {
        let found = differences(true, &["a\t1\n", "b\t2\n", "c\t3\n"], &["d\t4\n", "c\t3\n", "x\t1\n"]);
        assert_eq!(found, ["row differs|k=1|a, 1|x, 1", "row is missing|k=2|b, 2|", "row is extra|k=4||d, 4"]);
        assert_eq!(differences(false, &["a\t1\n"], &["a\t1\n"; 3]), ["row is extra|||a, 1"; 2]);
        assert_eq!(differences(false, &["a\t1\n", "b\t1\n"], &["b\t1\n", "a\t1\n"]), [""; 0]);
    }
}
