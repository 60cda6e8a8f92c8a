//! Tells the names that stand where a table can from those of columns and aliases, with no parse. It errs toward "a table".

use kintsugi_conf::Manner;

use crate::scan::Token;

/// Reserved words that end a list of tables.
const AFTER_TABLES: [&str; 8] = ["select", "where", "group", "having", "window", "order", "returning", ";"];

/// For each token, what the statement does with it if it names a table.
pub(crate) fn manners(tokens: &[Token]) -> Vec<Option<Manner>> {
    let is = |at: usize, words: &[&str]| tokens.get(at).is_some_and(|token| token.is_any(words));
    let locks_rows = (1..tokens.len()).any(|at| is(at - 1, &["for", "key"]) && is(at, &["update", "share"]));
    let read = Some(if locks_rows { Manner::Writes } else { Manner::Reads });
    // What the next name is, what one after a comma would be, and the latter for each enclosing parenthesis.
    let (mut next, mut listed, mut outer) = (None, None, Vec::new());
    let mut manners = Vec::with_capacity(tokens.len());
    for (at, token) in tokens.iter().enumerate() {
        let before = at.wrapping_sub(1);
        manners.push(next);
        match () {
            () if token.is(".") || is(at + 1, &["."]) || token.is_any(&["only", "lateral"]) => {}
            () if is(before, &["."]) => next = None,
            () if token.is("(") => outer.push(std::mem::replace(&mut listed, next)),
            () if token.is(")") => (next, listed) = (None, outer.pop().flatten()),
            () if token.is(",") => next = listed,
            () if token.is_any(&["into", "update", "copy"]) || (token.is("from") && is(before, &["delete"])) => {
                next = Some(Manner::Writes);
            }
            () if token.is_any(&["truncate", "lock"]) => (next, listed) = (Some(Manner::Writes), Some(Manner::Writes)),
            () if token.is_any(&["from", "using", "table"]) => (next, listed) = (next.max(read), next.max(read)),
            () if token.is("join") => next = read,
            () if token.is_any(&AFTER_TABLES) && !is(before, &["as"]) => (next, listed) = (None, None),
            () if token.is("binary") => {}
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
        assert_eq!(tables("select from a join b on a.order = b.where, c for no key update"), "ABC");
    }
}
