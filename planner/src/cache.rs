//! Plans by the shape of their statements: the text with every literal lifted out.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;

use crate::plan::{Plan, Scope, Strategy};
use crate::scan::{Kind, scan};

const MAX_SHAPES: usize = 4096;
/// Of all plans, by [`Key::plan_bytes`]. Lists of every length would otherwise fill it with large ones.
const MAX_BYTES: usize = 32 << 20;
const MAX_SHAPE_BYTES: usize = 8 << 10;
/// Statements of one shape may need different plans, as `ORDER BY 1` and `ORDER BY 2` do.
const MAX_VARIANTS: usize = 8;

#[derive(Default)]
pub(crate) struct Cache {
    shapes: DashMap<Key, Vec<Variant>>,
    /// Counted afresh at each eviction, so a race leaves no lasting error.
    bytes: AtomicUsize,
    hasher: RandomState,
}

#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Key {
    shape: String,
    scope_hash: u64,
    strategy: Strategy,
}

impl Key {
    /// An estimate for one plan. A literal or a parameter is a part of each template, and may be a key of each target.
    fn plan_bytes(&self) -> usize {
        4 * self.shape.len() + 256 * self.shape.matches(['\0', '$']).count()
    }
}

struct Variant {
    scope: Scope,
    /// The literals that shaped the plan, with their text.
    pinned: Vec<(usize, String)>,
    plan: Arc<Plan>,
}

impl Cache {
    /// A statement's key and where its literals stand, if its plan may be shared.
    pub fn lift(&self, text: &str, scope: &Scope, strategy: Strategy) -> Option<(Key, Vec<Range<usize>>)> {
        let mut tokens = scan(text, scope.backslash_escapes).peekable();
        // A NUL marks a literal's place, so none may be in the text itself.
        if !tokens.peek().is_some_and(crate::utility::is_cacheable) || text.contains('\0') {
            return None;
        }
        let (mut literals, mut shape, mut copied) =
            (Vec::new(), String::with_capacity(text.len().min(MAX_SHAPE_BYTES)), 0);
        for token in tokens {
            if shape.len() + token.start - copied > MAX_SHAPE_BYTES {
                return None;
            }
            if token.is_literal() {
                shape.push_str(&text[copied..token.start]);
                shape.push_str(if token.kind == Kind::Number { "\0n" } else { "\0s" });
                literals.push(token.start..token.end());
                copied = token.end();
            }
        }
        let fits = shape.len() + text.len() - copied <= MAX_SHAPE_BYTES;
        fits.then(|| {
            (Key { shape: shape + &text[copied..], scope_hash: self.hasher.hash_one(scope), strategy }, literals)
        })
    }

    pub fn get(&self, key: &Key, scope: &Scope, text: &str, literals: &[Range<usize>]) -> Option<Arc<Plan>> {
        let fits = |variant: &&Variant| {
            variant.scope == *scope
                && variant.pinned.iter().all(|(index, pinned)| text[literals[*index].clone()] == *pinned)
        };
        self.shapes.get(key)?.iter().find(fits).map(|variant| variant.plan.clone())
    }

    pub fn insert(&self, key: Key, scope: &Scope, pinned: Vec<(usize, String)>, plan: Arc<Plan>) {
        if pinned.iter().map(|(_, text)| text.len()).sum::<usize>() > MAX_SHAPE_BYTES {
            return;
        }
        if self.shapes.len() >= MAX_SHAPES || self.bytes.load(Ordering::Relaxed) >= MAX_BYTES {
            // Every other one goes. Those that are in use come back at the cost of one miss.
            let (mut keep, mut bytes) = (false, 0);
            self.shapes.retain(|key, variants| {
                keep = !keep;
                bytes += if keep { key.plan_bytes() * variants.len() } else { 0 };
                keep
            });
            self.bytes.store(bytes, Ordering::Relaxed);
        }
        let bytes = key.plan_bytes();
        let mut variants = self.shapes.entry(key).or_default();
        if variants.len() < MAX_VARIANTS {
            self.bytes.fetch_add(bytes, Ordering::Relaxed);
        }
        variants.truncate(MAX_VARIANTS - 1);
        variants.insert(0, Variant { scope: scope.clone(), pinned, plan });
    }
}
