//! What the planner hands to the node.
//!
//! A plan is shared by all statements that differ only in their literals, so it refers to a literal by its
//! place in [`Planned::literals`]. It names keys or all partitions, never shards.

use std::ops::Range;
use std::sync::Arc;

pub(crate) use kintsugi_conf::KeyKind;

use crate::{Command, Effects, Listing, Lists};

/// A plan, and where the literals of this one statement stand in its text.
#[derive(Clone, Debug)]
pub struct Planned {
    pub plan: Arc<Plan>,
    pub literals: Vec<Range<usize>>,
}

/// What a statement's meaning depends on besides its text and the catalog.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scope {
    /// `current_schemas(true)`, without the temporary schema.
    pub search_path: Vec<String>,
    /// The session's temporary relations, which hide all others of those names.
    pub temporary: Vec<String>,
    /// The views among them, each with its definition.
    pub temporary_views: Vec<(String, String)>,
    /// It may have temporary objects of any kind.
    pub has_temporary_schema: bool,
    /// `standard_conforming_strings` is off.
    pub backslash_escapes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Strategy {
    #[default]
    Cheapest,
    /// The last step runs on the home shard, so that a cursor or a table can be made of it there.
    EndAtHome,
    /// No push-down: the catch-all that the others are tested against.
    GatherAll,
}

#[derive(Debug)]
pub struct Plan {
    pub command: Command,
    pub action: Action,
    pub effects: Effects,
    /// A plan that has any is not shared.
    pub lists: Lists,
}

/// What the node does with a statement.
#[derive(Debug)]
pub enum Action {
    Empty,
    /// SELECT, INSERT, UPDATE, DELETE, MERGE, and whatever goes to the home shard as it is.
    Query(Query),
    Page(Page),
    Transaction(Control),
    /// SET or RESET of these lowercase names. RESET ALL has none.
    Set {
        names: Vec<String>,
        reset: bool,
    },
    DiscardAll,
    SchemaChange(SchemaChange),
    /// Every shard runs it as it is, the home shard first.
    Truncate,
    /// Likewise.
    Lock,
    /// VACUUM, ANALYZE, REINDEX, CLUSTER or CHECKPOINT: every shard runs it, and nothing is logged.
    Maintenance {
        blocks_readers: bool,
        /// It is a REINDEX CONCURRENTLY, which leaves indexes behind if it fails.
        is_concurrent: bool,
    },
    /// COPY FROM STDIN to a sharded or reference table. With a plain one it is a `Query`.
    CopyIn(CopyIn),
    /// COPY TO STDOUT of something that the home shard cannot answer alone.
    CopyOut {
        query: String,
        options: CopyOptions,
    },
    Explain(Explain),
    Prepare {
        name: String,
        types: Vec<String>,
        statement: String,
    },
    /// The arguments are SQL expressions.
    Execute {
        name: String,
        arguments: Vec<String>,
    },
    /// `None` is ALL, here and in `Close`.
    Deallocate(Option<String>),
    Declare(Declare),
    Fetch(Fetch),
    Close(Option<String>),
}

#[derive(Debug)]
pub struct Explain {
    /// The text between EXPLAIN and the statement.
    pub options: String,
    pub analyze: bool,
    /// Its result has the type of the format TEXT, so only this tells the two apart.
    pub is_yaml: bool,
    pub statement: String,
}

#[derive(Debug)]
pub struct Declare {
    pub name: String,
    /// The statement up to and including FOR.
    pub head: String,
    pub scroll: bool,
    pub hold: bool,
    pub binary: bool,
    pub query: String,
}

/// FETCH or MOVE.
#[derive(Debug)]
pub struct Fetch {
    pub name: String,
    /// The number of rows, `u64::MAX` for ALL, and `None` for any other direction.
    pub forward: Option<u64>,
    pub is_move: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    /// BEGIN or START TRANSACTION.
    Begin {
        modes: Modes,
        tag: &'static str,
    },
    /// SET TRANSACTION.
    SetModes(Modes),
    SetConstraints,
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    pub isolation: Option<Isolation>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    ReadUncommitted,
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

#[derive(Debug, Default)]
pub struct SchemaChange {
    /// What the home shard runs: the client's text, less CONCURRENTLY, and with no rows for CREATE TABLE AS.
    pub sql: String,
    /// Where a password stands in `sql`, and its value.
    pub password: Option<(Range<usize>, String)>,
    /// What PostgreSQL calls the statement, if CONCURRENTLY was taken out of it.
    pub concurrent_form: Option<&'static str>,
    /// It is a CREATE INDEX CONCURRENTLY on a table that every shard has.
    pub is_concurrent_index: bool,
    /// It changes objects of the database, and no event trigger tells of that.
    pub is_untriggered: bool,
    /// It may take a lock that keeps others from a table.
    pub may_lock_tables: bool,
    /// It makes or drops something temporary, which only the home shard has.
    pub is_temporary: bool,
    /// It adds one index to a table that has rows on every shard, and does nothing else.
    pub builds_index: bool,
    /// It is likely to be short and to evaluate nothing, and a rollback to a savepoint undoes all that it does.
    pub may_be_tried: bool,
    /// The INSERT that fills the table of CREATE TABLE AS or SELECT INTO, to be planned once that exists.
    pub fill: Option<String>,
    /// The materialized view, as the client named it, that `fill` or else `sql` refreshes.
    pub view: Option<String>,
    /// If it may add a foreign key: `sql` with NOT VALID.
    pub unvalidated: Option<String>,
}

#[derive(Clone, Debug)]
pub struct CopyIn {
    pub table: Arc<crate::catalog::Table>,
    /// The columns in the data, spelled out if the statement has no list.
    pub columns: Vec<String>,
    /// The other columns that the shards must not fill in themselves: the shard key, and any whose default would
    /// differ from shard to shard. Indexes into the table's columns.
    pub drawn: Vec<usize>,
    pub options: CopyOptions,
    /// The text after WHERE.
    pub condition: Option<String>,
}

/// Options in either syntax, as lowercase names with their unquoted values: `("format", ["csv"])`.
pub type CopyOptions = Vec<(String, Vec<String>)>;

#[derive(Debug)]
pub struct Query {
    /// If all of this resolves to one shard, that shard may run the client's text as it is.
    pub direct: Option<Target>,
    /// The statement with `Part::Now`, for a `direct` shard whose clock is not the transaction's.
    pub clocked: Option<Template>,
    /// The answer if `direct` is not one shard, for a statement that no steps can do.
    pub refusal: Option<kintsugi_conf::Error>,
    /// Otherwise these run, in order. Empty only with a refusal, or if `direct` is `Home` or `Anywhere`.
    pub steps: Vec<Step>,
    /// The step whose rows go to the client. Later steps run before any row is sent.
    pub result: usize,
    /// How the rows of that step's shards become one stream.
    pub merge: Merge,
    pub tag: Tag,
    /// The steps whose row counts add up to the tag's. If empty, the count is that of the rows sent.
    pub counted: Vec<usize>,
}

/// The command tag of a query that runs in steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    Select,
    Insert,
    Update,
    Delete,
    Merge,
    Call,
}

impl Tag {
    pub fn with_count(self, rows: u64) -> String {
        match self {
            Self::Select => format!("SELECT {rows}"),
            Self::Insert => format!("INSERT 0 {rows}"),
            Self::Update => format!("UPDATE {rows}"),
            Self::Delete => format!("DELETE {rows}"),
            Self::Merge => format!("MERGE {rows}"),
            Self::Call => "CALL".to_owned(),
        }
    }
}

#[derive(Debug)]
pub struct Step {
    pub sql: Template,
    pub target: Target,
    pub access: Access,
    /// It needs a snapshot: it does not just compute from inputs.
    pub reads_tables: bool,
    /// For a step that another reads: a SELECT with its column names, types and collations. `None` if `sql` is one.
    pub shape: Option<Template>,
    pub pick: Option<Pick>,
}

impl Step {
    pub fn reads_sharded_rows(&self) -> bool {
        self.sql.iter().any(|part| matches!(part, Part::Owned(_)))
    }
}

/// Makes a step that locks rows lock no more than a LIMIT needs. It runs again and again, each time on as many of its
/// candidates as are still missing, and its rows are those of all runs.
#[derive(Debug)]
pub struct Pick {
    /// The step that gives them, which only this one reads.
    pub candidates: usize,
    /// Their order. OFFSET and LIMIT together say how many rows are wanted.
    pub merge: Merge,
    /// It may wait for a row, so it must take them in order.
    pub is_one_by_one: bool,
}

/// What a step does to rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// A SELECT that locks rows, or calls code that may write. It has its snapshot from its Bind.
    Lock,
    /// It has an INSERT, UPDATE, DELETE or MERGE, and so takes its snapshot only when it begins to run.
    Change,
}

impl Access {
    /// Whether the step's shards have something to commit.
    pub fn writes(self) -> bool {
        self != Self::Read
    }
}

#[derive(Clone, Debug)]
pub enum Target {
    Home,
    /// It reads only reference tables and inputs.
    Anywhere,
    /// The shards of these keys; all shards if one cannot be resolved.
    Keys(Vec<Key>),
    AllPartitions,
    /// A write to a reference table: the home shard and then every other. Rows and count are the home shard's.
    EveryCopy,
    /// Every copy but the home shard's.
    OtherCopies,
    /// The shards that own the rows of these steps, whose last column is `kintsugi.partition_of(key)`.
    /// Each shard's `Input` of them is its own rows alone.
    Split(Vec<usize>),
    /// The shard of the row that [`Effects::cursor`] is on.
    Cursor,
}

impl Target {
    /// Only [`Query::direct`] can.
    pub fn has_lookups(&self) -> bool {
        matches!(self, Self::Keys(keys) if keys.iter().any(|key| key.lookup.is_some()))
    }
}

/// A value of a shard key, or an array of them.
#[derive(Clone, Debug)]
pub struct Key {
    pub value: Value,
    pub kind: KeyKind,
    pub is_array: bool,
    /// The length of a `varchar(n)` column that the value is stored in, which may trim it.
    pub max_chars: Option<usize>,
    /// It is a value of the column that has this lookup, which knows the partition.
    pub lookup: Option<crate::catalog::LookupId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// An index into [`Planned::literals`]; [`crate::literal_value`] reads it. In a key it may stand for
    /// [several](Lists::each).
    Literal {
        index: usize,
        negated: bool,
    },
    /// `$1` is 0.
    Parameter(usize),
    Constant(String),
    Null,
}

#[derive(Debug, Default)]
pub struct Merge {
    /// Each shard's rows come in this order. Empty to concatenate.
    pub order: Vec<SortKey>,
    /// Columns at the end that only the merge needs.
    pub hidden: usize,
    /// Each resolves to a whole number or NULL, or the statement is planned again to end at home.
    pub offset: Option<Value>,
    pub limit: Option<Value>,
}

/// A hidden column, fetched in binary, that the node can compare exactly.
#[derive(Debug)]
pub struct SortKey {
    /// Among the hidden columns.
    pub column: usize,
    pub comparison: Comparison,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// A big-endian signed integer: int2, int4, int8, date, time, timestamp, timestamptz.
    Signed,
    /// Byte by byte: bool, uuid, bytea, and text in a collation that sorts by code point.
    Bytes,
    Float,
    Numeric,
}

/// A query with `kintsugi.continuation(key)` in its select list.
#[derive(Debug)]
pub struct Page {
    pub key: Value,
    pub limit: Value,
    /// Where the key stands among the result's columns.
    pub key_column: usize,
    /// What a key is bound to: the client's tokens but for the key and the limit, and the tables that they mean.
    /// Keys outlive releases, so this is a stored format.
    pub identity: Template,
    /// Whether the client gave an ORDER BY.
    pub sorted: bool,
    /// `Home`, `Anywhere`, `Keys` or `AllPartitions`.
    pub target: Target,
    /// The client's columns, with a NULL text for the key, and then one column for each entry of `order`.
    /// It ends in an open WHERE clause, to which ` AND ...` and an ORDER BY can be added.
    pub sql: Template,
    /// The sort keys and then the primary key.
    pub order: Vec<PageOrder>,
}

#[derive(Debug)]
pub struct PageOrder {
    /// In parentheses, and valid in the WHERE clause.
    pub expression: Template,
    pub descending: bool,
    pub nulls_first: bool,
    pub not_null: bool,
}

/// SQL with holes, which the node fills for each shard.
pub type Template = Vec<Part>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    Text(String),
    /// The bytes of one of the client's literals.
    Literal(usize),
    /// The client's parameter, with the type that it has in the client's statement. `$1` is 0.
    Parameter(usize),
    /// An earlier step's rows, as a SELECT in parentheses with the columns of its shape.
    Input(usize),
    /// The transaction's time, as a `timestamptz` expression.
    Now,
    /// A condition that rejects strays, given the text of a shard key column; `true` where there are none.
    Owned(String),
    /// The name that [`Effects::cursor`] has on the shard of its row.
    Cursor,
    /// One of [`Plan::lists`].
    List(Arc<Listing>),
}

/// Whether it has a [`Part::Now`].
pub fn uses_now(template: &[Part]) -> bool {
    template.iter().any(|part| match part {
        Part::List(listing) => listing.parts().any(|part| *part == Part::Now),
        part => *part == Part::Now,
    })
}
