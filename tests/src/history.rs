//! What the clients of a [`Workload`](crate::workload::Workload) did and were told, and the check of that against the
//! promises and against what is stored in the end. Time is the order of the record, so no clock is involved.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// Entries are appended to one list after another, this many to each.
pub const LIST_LENGTH: i64 = 60;
pub const ACCOUNTS: usize = 40;
const QUOTED_VIOLATIONS: usize = 50;

/// A row that a client writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    Transfer(i64),
    Entry(i64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged,
    /// An error that promises that nothing has committed.
    Refused(String),
    Unknown(String),
}

#[derive(Clone, Debug)]
pub enum Event {
    Wrote(Item, Outcome),
    /// How many rows a read by key found.
    LookedUp(Item, usize),
    /// Every account's balance, from one statement or from one snapshot.
    Audited(Vec<i64>),
    /// The same accounts, read twice in one snapshot.
    Reread(Vec<i64>, Vec<i64>),
    /// The ids that all pages of one list gave, in their order.
    Paged {
        list: i64,
        is_sorted: bool,
        ids: Vec<i64>,
    },
    Moved,
    Archived,
    Migrated,
    /// The cluster has not done what it should have, though it may have lost nothing.
    Failed(String),
}

/// Each event with how many had ended when it began.
#[derive(Clone, Default)]
pub struct History(pub Vec<(usize, Event)>);

#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub id: i64,
    /// From a sequence.
    pub number: i64,
    pub source: usize,
    pub target: usize,
    pub amount: i64,
}

/// The workload's tables once it has stopped.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    pub balances: Vec<i64>,
    pub transfers: Vec<Transfer>,
    pub entries: Vec<i64>,
}

impl Stored {
    fn items(&self, violations: &mut Vec<String>) -> BTreeSet<Item> {
        let (mut items, mut numbers, mut balances) = (BTreeSet::new(), BTreeSet::new(), vec![0; ACCOUNTS]);
        let transfers = self.transfers.iter().map(|transfer| Item::Transfer(transfer.id));
        for item in transfers.chain(self.entries.iter().copied().map(Item::Entry)) {
            violations.extend((!items.insert(item)).then(|| format!("{item:?} is stored twice")));
        }
        for Transfer { number, source, target, amount, .. } in &self.transfers {
            violations.extend((!numbers.insert(number)).then(|| format!("serial {number} was given out twice")));
            balances[*source] -= amount;
            balances[*target] += amount;
        }
        if balances != self.balances {
            violations.push(format!("a transfer is stored in part: {:?} should be {balances:?}", self.balances));
        }
        items
    }
}

impl History {
    /// The first promises that were broken.
    pub fn check(&self, stored: &Stored) -> Vec<String> {
        let mut violations = Vec::new();
        let items = stored.items(&mut violations);
        // When each was first known to have committed, by an acknowledgement or by a read.
        let mut known = BTreeMap::new();
        for (now, (began, event)) in self.0.iter().enumerate() {
            let mut expect = |holds: bool, violation: fmt::Arguments| {
                violations.extend((!holds).then(|| format!("{violation}, at event {now}")));
            };
            let mut seen = Vec::new();
            match event {
                Event::Wrote(item, Outcome::Acknowledged) => {
                    expect(items.contains(item), format_args!("{item:?} was acknowledged and is lost"));
                    known.entry(*item).or_insert(now);
                }
                Event::Wrote(item, Outcome::Refused(error)) => {
                    expect(!items.contains(item), format_args!("{item:?} was refused ({error}) and has committed"));
                }
                Event::LookedUp(item, rows) => {
                    let is_due = known.get(item).is_some_and(|since| since < began);
                    expect(*rows == 1 || (*rows == 0 && !is_due), format_args!("{item:?} was found {rows} times"));
                    seen.extend((*rows > 0).then_some(*item));
                }
                Event::Audited(balances) => {
                    let is_whole = balances.len() == ACCOUNTS && balances.iter().sum::<i64>() == 0;
                    expect(is_whole, format_args!("a torn read: {balances:?}"));
                }
                Event::Reread(first, second) => {
                    expect(first == second, format_args!("a snapshot changed from {first:?} to {second:?}"));
                }
                Event::Paged { list, is_sorted, ids } => {
                    let distinct = BTreeSet::from_iter(ids.iter().copied().map(Item::Entry));
                    expect(distinct.len() == ids.len(), format_args!("pages repeated a row: {ids:?}"));
                    expect(!is_sorted || ids.is_sorted(), format_args!("pages are out of order: {ids:?}"));
                    let due = known.range(Item::Entry(list * LIST_LENGTH)..Item::Entry((list + 1) * LIST_LENGTH));
                    for (item, _) in due.filter(|(_, since)| *since < began) {
                        expect(distinct.contains(item), format_args!("pages skipped {item:?}"));
                    }
                    seen.extend(distinct);
                }
                Event::Failed(how) => expect(false, format_args!("{how}")),
                Event::Wrote(_, Outcome::Unknown(_)) | Event::Moved | Event::Archived | Event::Migrated => {}
            }
            for item in seen {
                expect(items.contains(&item), format_args!("{item:?} was read and is lost"));
                known.entry(item).or_insert(now);
            }
        }
        violations.truncate(QUOTED_VIOLATIONS);
        violations
    }

    /// How many events of each kind it has.
    pub fn tally(&self) -> BTreeMap<&'static str, usize> {
        let mut tally = BTreeMap::new();
        for (_, event) in &self.0 {
            let kind = match event {
                Event::Wrote(Item::Transfer(_), Outcome::Acknowledged) => "transfers",
                Event::Wrote(Item::Entry(_), Outcome::Acknowledged) => "appends",
                Event::Wrote(_, Outcome::Refused(_)) => "refused commits",
                Event::Wrote(_, Outcome::Unknown(_)) => "unknown outcomes",
                Event::LookedUp(..) => "look-ups",
                Event::Audited(_) => "audits",
                Event::Reread(..) => "snapshots",
                Event::Paged { .. } => "scans",
                Event::Moved => "moves",
                Event::Archived => "archives",
                Event::Migrated => "migrations",
                Event::Failed(_) => "failures",
            };
            *tally.entry(kind).or_default() += 1;
        }
        tally
    }
}

impl fmt::Display for History {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(now, (began, event))| writeln!(out, "{began}..{now} {event:?}"))
    }
}
