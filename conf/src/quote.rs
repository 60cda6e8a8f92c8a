//! The one place where names and values become SQL text.

/// `name` as a quoted identifier.
pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The names quoted, with commas between.
pub fn identifiers(names: &[String]) -> String {
    names.iter().map(|name| identifier(name)).collect::<Vec<_>>().join(", ")
}

/// The columns of a COPY in their brackets, which must be left out if there are none.
pub fn column_list(names: &[String]) -> String {
    if names.is_empty() { String::new() } else { format!("({})", identifiers(names)) }
}

/// `schema.name`, both quoted.
pub fn qualified(schema: &str, name: &str) -> String {
    format!("{}.{}", identifier(schema), identifier(name))
}

/// `value` as a string constant that reads the same whatever `standard_conforming_strings` is.
pub fn literal(value: &str) -> String {
    let doubled = value.replace('\'', "''");
    if value.contains('\\') { format!("E'{}'", doubled.replace('\\', "\\\\")) } else { format!("'{doubled}'") }
}

/// The text form of a one-dimensional array, to bind as a parameter or pass to [`literal`].
pub fn array<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    let escape = |item: T| item.as_ref().replace('\\', "\\\\").replace('"', "\\\"");
    let items: Vec<String> = items.into_iter().map(|item| format!("\"{}\"", escape(item))).collect();
    format!("{{{}}}", items.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        assert_eq!(qualified("a\"b", "c"), r#""a""b"."c""#);
        assert_eq!([column_list(&["a\"".into(), "b".into()]), column_list(&[])], [r#"("a""", "b")"#, ""]);
        assert_eq!(literal("it's"), "'it''s'");
        assert_eq!(literal(r"a\'b"), r"E'a\\''b'");
        assert_eq!(array([r#"a"\"#, "NULL"]), r#"{"a\"\\","NULL"}"#);
    }
}
