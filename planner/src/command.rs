//! What can be said of a statement with no catalog, and so even of one that has no plan.

use crate::scan::{Token, scan};

/// The kind of a statement, by its first word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Select,
    /// INSERT, UPDATE, DELETE or MERGE.
    Write,
    /// WITH, VALUES or TABLE.
    OtherQuery,
    /// COMMIT or END.
    Commit,
    /// CALL or DO, which may commit as they go.
    Routine,
    Copy,
    Show,
    Discard,
    Listen,
    Other,
}

const FIRST_WORDS: [(&[&str], Command); 9] = [
    (&["select"], Command::Select),
    (&["insert", "update", "delete", "merge"], Command::Write),
    (&["with", "values", "table"], Command::OtherQuery),
    (&["commit", "end"], Command::Commit),
    (&["call", "do"], Command::Routine),
    (&["copy"], Command::Copy),
    (&["show"], Command::Show),
    (&["discard"], Command::Discard),
    (&["listen"], Command::Listen),
];

impl Command {
    pub fn of(statement: &str) -> Self {
        let kind = |first: Token| FIRST_WORDS.iter().find(|(words, _)| first.is_any(words));
        scan(statement, false).next().and_then(kind).map_or(Self::Other, |(_, command)| *command)
    }

    /// Whether PostgreSQL looks up its names when it parses it, and not only when it runs it.
    pub fn is_analysed_when_parsed(self) -> bool {
        matches!(self, Self::Select | Self::Write | Self::OtherQuery)
    }
}

/// Whether a statement may have a constant such as `'today'`, whose value PostgreSQL fixes when it parses it.
pub fn is_dated(statement: &str) -> bool {
    statement.match_indices('\'').any(|(at, _)| {
        let starts = |word: &&str| {
            statement.as_bytes().get(at..at + word.len()).is_some_and(|text| text.eq_ignore_ascii_case(word.as_bytes()))
        };
        ["'now'", "'today", "'tomorrow", "'yesterday"].iter().any(starts)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_word_counts_whole_and_after_any_comments() {
        assert_eq!(Command::of("-- select\n /* a /* nested */ show */ COPY t to stdout"), Command::Copy);
        assert_eq!(Command::of("End"), Command::Commit);
        for other in ["endless", "\"select\"", "/* select", ""] {
            assert_eq!(Command::of(other), Command::Other, "{other}");
        }
    }
}
