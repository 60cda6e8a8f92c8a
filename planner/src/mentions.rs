//! Tells the names that stand where a table can from those of columns and aliases, with no parse. It errs toward "a table".

use std::borrow::Cow;

use kintsugi_conf::Manner;

use crate::scan::Token;

/// Reserved words that end a list of tables.
const AFTER_TABLES: [&str; 7] = ["select", "where", "group", "having", "window", "order", "returning"];

/// The functions that have FROM among their arguments.
const WITH_FROM: [&str; 4] = ["extract", "substring", "trim", "overlay"];

/// What is known inside one pair of parentheses.
#[derive(Default)]
struct Level<'a> {
    /// What a name after a comma would be.
    listed: Option<Manner>,
    has_joined: bool,
    is_call: bool,
    is_in_with: bool,
    /// The CTE that is being defined, and those that hide tables by now.
    defining: Option<Cow<'a, str>>,
    ctes: Vec<Cow<'a, str>>,
}

/// For each token, what the statement does with it if it names a table.
pub(crate) fn manners(tokens: &[Token]) -> Vec<Option<Manner>> {
    let is = |at: usize, words: &[&str]| tokens.get(at).is_some_and(|token| token.is_any(words));
    let locks_rows = (1..tokens.len()).any(|at| is(at - 1, &["for", "key"]) && is(at, &["update", "share"]));
    let read = Some(if locks_rows { Manner::LocksRows } else { Manner::Reads });
    let (mut next, mut level, mut outer) = (None, Level::default(), Vec::<Level>::new());
    let mut manners = Vec::with_capacity(tokens.len());
    for (at, token) in tokens.iter().enumerate() {
        let before = at.wrapping_sub(1);
        let is_cte = |name: Cow<str>| outer.iter().chain([&level]).any(|level| level.ctes.contains(&name));
        let is_hidden = next.is_some() && next == read && !is(before, &["."]) && token.name().is_some_and(is_cte);
        manners.push(next.filter(|_| !is_hidden));
        let is_no_clause = level.is_call || (is(before, &["distinct"]) && is(at.wrapping_sub(2), &["is", "not"]));
        match () {
            () if token.is(".") || is(at + 1, &["."]) || token.is_any(&["only", "lateral", "binary"]) => {}
            () if is(before, &["."]) => next = None,
            () if token.is("(") => {
                let inner =
                    Level { listed: next, is_call: is(before, &WITH_FROM) && !level.is_in_with, ..Level::default() };
                outer.push(std::mem::replace(&mut level, inner));
            }
            () if token.is(")") => {
                (next, level) = (None, outer.pop().unwrap_or_default());
                level.ctes.extend(level.defining.take_if(|_| !is(at + 1, &["as"])));
            }
            () if token.is(";") => (next, level) = (None, Level::default()),
            () if token.is(",") => next = level.listed,
            () if token.is("with") && (at == 0 || is(before, &["("])) => {
                (next, level.listed, level.is_in_with) = (None, None, true)
            }
            () if level.is_in_with && is(before, &["with", "recursive", ","]) && is(at + 1, &["as", "("]) => {
                level.defining = token.name();
            }
            () if token.is_any(&["into", "update", "copy"]) || (token.is("from") && is(before, &["delete"])) => {
                (next, level.is_in_with) = (Some(Manner::Writes), false);
            }
            () if token.is_any(&["truncate", "lock"]) => {
                (next, level.listed) = (Some(Manner::Writes), level.listed.or(Some(Manner::Writes)));
            }
            () if (token.is("from") && is_no_clause) || (token.is("using") && level.has_joined) => next = None,
            () if token.is_any(&["from", "using", "table"]) => {
                (next, level.listed, level.has_joined, level.is_in_with) =
                    (next.max(read), next.max(read), false, false);
            }
            () if token.is("join") => (next, level.has_joined) = (read, true),
            () if token.is_any(&AFTER_TABLES) && !is(before, &["as"]) => {
                (next, level.listed, level.has_joined, level.is_in_with, level.is_call) =
                    (None, None, false, false, false);
            }
            () => next = None,
        }
    }
    manners
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scan::scan;

    /// The one-letter names that count, in capitals if they are written.
    fn tables(sql: &str) -> String {
        let tokens = Vec::from_iter(scan(sql, false));
        let named =
            tokens.iter().zip(manners(&tokens)).filter(|(token, _)| token.text.len() == 1 && token.name().is_some());
        let show = |(token, manner): (&Token, Option<Manner>)| match manner? {
            Manner::Writes => Some(token.text.to_uppercase()),
            _ => Some(token.text.to_owned()),
        };
        named.filter_map(show).collect()
    }

    #[test]
    fn columns_and_aliases_are_no_tables() {
        assert_eq!(
            tables("select x, y as z, max(x) from a x, (b join only c on x = y), lateral (table d) z order by x, y"),
            "abcd"
        );
        assert_eq!(
            tables("update public.a set x = 1, y = (select x from b) from c, d where x in (y, z) returning x, y"),
            "Abcd"
        );
        assert_eq!(
            tables("insert into a (x, y) select x, y from b; delete from only c using d, e; truncate table f, g"),
            "AbCdeFG"
        );
        assert_eq!(tables("select from a join b on a.order = b.where, c for no key update"), "abc");
        assert_eq!(tables("select extract(day from x), y is distinct from z from a join b using (x), c"), "abc");
        assert_eq!(tables("with a (x) as (table a), y as (table a) delete from y using a, public.y, b"), "aYyb");
    }
}
