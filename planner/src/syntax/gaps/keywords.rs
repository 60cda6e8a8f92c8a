//! The keywords that stand among the arguments of some of PostgreSQL's functions. Any other word there is refused.

/// What follows a phrase.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Then {
    Nothing,
    Name,
    Type,
    Expression,
}

/// Of two that begin alike, the longer comes first.
type Phrases = &'static [(&'static str, Then)];

#[derive(Clone, Copy, Default)]
pub(super) struct Keywords {
    /// Before the first argument.
    pub first: Phrases,
    /// In place of a later argument, or before it.
    pub later: Phrases,
    /// After an argument, where no column could stand.
    pub after: Phrases,
    /// An argument that is a column gives its name to the result.
    pub takes_names: bool,
}

const XML_KIND: Phrases = &[("document", Then::Expression), ("content", Then::Expression)];
const XML: Phrases = &[
    ("passing by ref", Then::Expression),
    ("passing by value", Then::Expression),
    ("passing", Then::Expression),
    ("by ref", Then::Nothing),
    ("by value", Then::Nothing),
    ("preserve whitespace", Then::Nothing),
    ("strip whitespace", Then::Nothing),
    ("no indent", Then::Nothing),
    ("indent", Then::Nothing),
];
const XML_ROOT: Phrases = &[
    ("version no value", Then::Nothing),
    ("version", Then::Expression),
    ("standalone no value", Then::Nothing),
    ("standalone yes", Then::Nothing),
    ("standalone no", Then::Nothing),
];
const NORMAL_FORMS: Phrases =
    &[("nfc", Then::Nothing), ("nfd", Then::Nothing), ("nfkc", Then::Nothing), ("nfkd", Then::Nothing)];
const JSON: Phrases = &[
    ("value", Then::Expression),
    ("passing", Then::Expression),
    ("default", Then::Expression),
    ("returning", Then::Type),
    ("format json encoding", Then::Name),
    ("format json", Then::Nothing),
    ("with unique keys", Then::Nothing),
    ("with unique", Then::Nothing),
    ("without unique keys", Then::Nothing),
    ("without unique", Then::Nothing),
    ("with conditional array wrapper", Then::Nothing),
    ("with conditional wrapper", Then::Nothing),
    ("with unconditional array wrapper", Then::Nothing),
    ("with unconditional wrapper", Then::Nothing),
    ("with array wrapper", Then::Nothing),
    ("with wrapper", Then::Nothing),
    ("without array wrapper", Then::Nothing),
    ("without wrapper", Then::Nothing),
    ("keep quotes", Then::Nothing),
    ("omit quotes", Then::Nothing),
    ("on scalar string", Then::Nothing),
    ("on null", Then::Nothing),
    ("on empty", Then::Nothing),
    ("on error", Then::Nothing),
    ("absent", Then::Nothing),
    ("null", Then::Nothing),
    ("true", Then::Nothing),
    ("false", Then::Nothing),
    ("unknown", Then::Nothing),
    ("error", Then::Nothing),
    ("empty array", Then::Nothing),
    ("empty object", Then::Nothing),
    ("empty", Then::Nothing),
    // In the columns of JSON_TABLE.
    ("exists", Then::Nothing),
    ("path", Then::Expression),
];

/// Those of the function with this name, which is neither quoted nor qualified.
pub(super) fn of(function: &str) -> Keywords {
    let none = Keywords::default();
    match function {
        "xmlelement" | "xmlpi" => Keywords { first: &[("name", Then::Name)], ..none },
        "xmlparse" | "xmlserialize" => Keywords { first: XML_KIND, after: XML, ..none },
        "xmlexists" | "xmltable" => Keywords { after: XML, ..none },
        "xmlnamespaces" => {
            Keywords { first: &[("default", Then::Expression)], later: &[("default", Then::Expression)], ..none }
        }
        "xmlforest" | "xmlattributes" => Keywords { takes_names: true, ..none },
        "xmlroot" => Keywords { later: XML_ROOT, ..none },
        "normalize" => Keywords { later: NORMAL_FORMS, ..none },
        "json" | "json_object" | "json_array" | "json_objectagg" | "json_arrayagg" | "json_serialize"
        | "json_exists" | "json_query" | "json_value" | "json_table" => {
            Keywords { first: &[("returning", Then::Type)], after: JSON, ..none }
        }
        _ => none,
    }
}

/// What may follow the type of a column of XMLTABLE.
pub(super) const XML_COLUMN: Phrases =
    &[("path", Then::Expression), ("default", Then::Expression), ("not null", Then::Nothing), ("null", Then::Nothing)];
