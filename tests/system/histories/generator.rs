//! Makes one history from a seed, and runs it as it goes: each statement is about objects that the catalog has then.

use std::collections::{BTreeMap, HashMap};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use kintsugi_conf::{Result, quote};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use super::grammar::{Grammar, Source};
use super::stage::Stage;

/// Of a kind, until it succeeds. Many statements do not fit the objects that they happen to get.
const ATTEMPTS: usize = 12;
/// The attempts after these make new objects to run on.
const ATTEMPTS_ON_OLD: usize = 3;
const SEPARATOR: &str = " ;; ";

#[derive(Clone, Default)]
pub struct Outcomes {
    pub succeeded: usize,
    pub refused: usize,
    pub failed: usize,
    /// Why it last did not succeed.
    pub last: String,
}

impl Outcomes {
    pub fn add(&mut self, other: Self) {
        self.succeeded += other.succeeded;
        self.refused += other.refused;
        self.failed += other.failed;
        self.last = other.last;
    }
}

/// What fills a hole.
#[derive(Clone)]
struct Piece {
    text: String,
    /// How queries name it, such as by its OID.
    handle: String,
}

impl Piece {
    fn of(text: String) -> Self {
        Self { handle: text.clone(), text }
    }
}

type Scope = HashMap<String, Piece>;

pub struct Generator<'a, 'b> {
    grammar: &'a Grammar,
    stage: &'a mut Stage<'b>,
    seed: usize,
    random: StdRng,
    names: usize,
    wants_new: bool,
}

impl<'a, 'b> Generator<'a, 'b> {
    pub fn new(grammar: &'a Grammar, stage: &'a mut Stage<'b>, seed: usize) -> Self {
        Self { grammar, stage, seed, random: StdRng::seed_from_u64(seed as u64), names: 0, wants_new: false }
    }

    /// Says how each kind fared, by its index.
    pub async fn run(mut self, dealt: usize) -> BTreeMap<usize, Outcomes> {
        let kinds = &self.grammar.kinds;
        // Each round has another order, so that a kind does not always meet the same ones.
        let deal = |turn: usize| {
            let mut order = Vec::from_iter(0..kinds.len());
            order.shuffle(&mut StdRng::seed_from_u64((turn / kinds.len()) as u64));
            order[turn % kinds.len()]
        };
        let (mut outcomes, version) = (BTreeMap::<usize, Outcomes>::new(), self.stage.version);
        let turns = self.seed * dealt..(self.seed + 1) * dealt;
        self.attempt("`opening`", &Scope::new()).await;
        for kind in turns.map(deal).filter(|kind| kinds[*kind].since <= version) {
            let outcome = outcomes.entry(kind).or_default();
            for attempts in 0..ATTEMPTS {
                self.wants_new = attempts >= ATTEMPTS_ON_OLD;
                match self.attempt(&kinds[kind].text, &Scope::new()).await {
                    Some(Ok(())) => outcome.succeeded += 1,
                    Some(Err(error)) => {
                        *if error.code() == "0A000" { &mut outcome.refused } else { &mut outcome.failed } += 1;
                        outcome.last = error.to_string();
                    }
                    None => outcome.last = "nothing to run it on".to_owned(),
                }
                if outcome.succeeded > 0 || kinds[kind].may_be_refused && outcome.refused > 0 {
                    break;
                }
            }
            self.wants_new = false;
            self.attempt("`interlude`", &Scope::new()).await;
        }
        self.attempt("`ending`", &Scope::new()).await;
        outcomes
    }

    /// Runs all the statements of a form, and gives the first error. `None` if a hole could not be filled.
    async fn attempt(&mut self, form: &str, scope: &Scope) -> Option<Result<()>> {
        let text = self.expand(form, scope.clone()).await?;
        let mut outcome = Ok(());
        for line in text.split(SEPARATOR).map(str::trim).filter(|line| !line.is_empty()) {
            outcome = outcome.and(self.stage.perform(line).await);
        }
        Some(outcome)
    }

    fn expand<'c>(&'c mut self, form: &'c str, mut scope: Scope) -> LocalBoxFuture<'c, Option<String>> {
        let expansion = async move {
            let mut text = String::new();
            for (index, part) in form.split('`').enumerate() {
                text += &if index % 2 == 0 { part.to_owned() } else { self.fill(part, &mut scope).await? };
            }
            Some(text)
        };
        expansion.boxed_local()
    }

    async fn fill(&mut self, hole: &str, scope: &mut Scope) -> Option<String> {
        let is_name = |word: &str| word.trim_end_matches(':').bytes().all(|byte| byte.is_ascii_lowercase());
        let (variable, call) = hole.split_once('=').filter(|(start, _)| is_name(start)).unwrap_or(("", hole));
        let piece = match call {
            "" => Piece::of("`".to_owned()),
            "serial" => {
                self.names += 1;
                Piece::of(self.names.to_string())
            }
            _ if call.contains('|') => Piece::of((*Vec::from_iter(call.split('|')).choose(&mut self.random)?).into()),
            _ => self.call(call.trim_start_matches(['\'', '#']), scope).await?,
        };
        scope.insert(variable.trim_end_matches(':').to_owned(), piece.clone());
        Some(match call.chars().next().filter(|_| !call.contains('|')) {
            _ if variable.ends_with(':') => String::new(),
            Some('\'') => quote::literal(&piece.text.replace(SEPARATOR, "; ")),
            Some('#') => piece.handle,
            _ => piece.text,
        })
    }

    async fn call(&mut self, call: &str, outer: &Scope) -> Option<Piece> {
        if let Some(piece) = outer.get(call) {
            return Some(piece.clone());
        }
        let mut words = call.split(' ');
        let rule = words.next().and_then(|name| self.grammar.rules.get(name));
        let rule = rule.unwrap_or_else(|| panic!("the grammar has no rule for `{call}`"));
        let arguments = words.map(|word| outer.get(word).cloned().unwrap_or_else(|| Piece::of(word.to_owned())));
        let scope = Scope::from_iter(rule.parameters.iter().cloned().zip(arguments));
        let forms = Vec::from_iter(rule.forms.iter().filter(|form| form.since <= self.stage.version));
        let form = forms[self.random.random_range(0..forms.len())];
        let text = self.expand(&form.text, scope.clone()).await?;
        let Source::Catalog { maker } = &rule.source else { return Some(Piece::of(text)) };
        let mut rows = self.stage.ask(&text).await;
        if let Some(maker) = maker.as_ref().filter(|_| rows.is_empty() || self.wants_new) {
            let (old, wants_new) = (rows, std::mem::take(&mut self.wants_new));
            rows = Vec::new();
            for _ in 0..ATTEMPTS_ON_OLD {
                if rows.is_empty() {
                    self.attempt(maker, &scope).await;
                    rows = self.stage.ask(&text).await;
                    rows.retain(|row| !old.contains(row));
                }
            }
            self.wants_new = wants_new;
        }
        let mut row = rows.choose(&mut self.random)?.clone().into_iter().flatten();
        let text = self.expand(&row.next()?, scope).await?;
        Some(Piece { handle: row.next().unwrap_or_else(|| text.clone()), text })
    }
}
