//! The SQL that replay runs against one table, from what the target's catalog says of it.
//!
//! It qualifies every function and operator, as it may run under a search path that has users' schemas.

use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_log::digest::Table;
use kintsugi_shards::control;
use tokio_postgres::Client;
use tokio_postgres::types::{ToSql, Type};

const DESCRIBE: &str = r"
with target as (select oid, kintsugi.stored_columns(oid) as stored from pg_class where oid = $1::regclass),
around as (select s.* from target, kintsugi.suspension(oid, array(select unnest(stored) intersect select unnest($2))) s)
select c.oid,
       array(select attname::text from pg_attribute where attrelid = c.oid and attnum > 0 order by attnum),
       array(select format_type(atttypid, atttypmod) from pg_attribute
             where attrelid = c.oid and attnum > 0 order by attnum),
       (select array_remove(array[before, after], null) from around),
       stored,
       array(select coalesce((
                 select format('operator(%s.%s)', oprnamespace::regnamespace, oprname)
                 from pg_opclass join pg_am am on am.oid = opcmethod and amname = 'btree'
                 join pg_amop on (amopfamily, amoplefttype, amoprighttype, amopstrategy)
                     = (opcfamily, opcintype, opcintype, 3)
                 join pg_operator o on o.oid = amopopr
                 where opcdefault and opcintype in (t.oid, t.typbasetype) limit 1), 'operator(pg_catalog.=)')
             from pg_attribute left join pg_type t on t.oid = atttypid
             where attrelid = c.oid and attnum > 0 order by attnum),
       kintsugi.runs_owners_code(c.oid),
       exists (select from kintsugi.lookup_columns
               where not is_whole and c.oid = to_regclass('kintsugi.lookup_entries_' || id)),
       exists (select from kintsugi.fragile_indexes(c.oid))
from target c";

/// Types whose `=` is cheap and may have an index, to narrow the search in a table with no key.
const NARROWING_TYPES: [&str; 7] =
    ["bigint", "integer", "uuid", "text", "timestamp with time zone", "timestamp without time zone", "smallint"];

pub struct Statements {
    name: String,
    oid: u32,
    /// The quoted name and the type of each column that the rows have.
    columns: Vec<(String, String)>,
    /// For each of those, whether COPY takes it. A generated column that is sure to come out the same is computed again.
    pub is_copied: Vec<bool>,
    /// For each of those, its `=`, which an extension may have put in any schema.
    equals: Vec<String>,
    key: Option<Vec<u16>>,
    /// What to run before and after its rows are read or written, so that they are not judged or computed again.
    pub suspension: Option<[String; 2]>,
    /// One of its indexes calls a function which may since have been replaced, or is not as immutable as it says.
    pub has_fragile_index: bool,
    /// Its statements then go through `shards/sql/owners.sql`, where there is no COPY and no parameter.
    pub runs_owners_code: bool,
    /// It holds the entries of a lookup that images once left out, so its redo need not fit its rows. Nothing trusts
    /// them, and the node makes such a lookup again.
    pub is_doubtful: bool,
}

impl Statements {
    pub async fn describe(client: &Client, table: &Table) -> Result<Self> {
        let name = table.quoted();
        let found = client.query_typed(DESCRIBE, &[(&name, Type::TEXT), (&table.columns, Type::TEXT_ARRAY)]).await;
        let found = found.map_err(control::error)?;
        let found = found.first().ok_or_else(|| Error::internal(format!("table {name} was dropped under replay")))?;
        let (names, types): (Vec<String>, Vec<String>) = (found.get(1), found.get(2));
        let column = |column: &String| match names.iter().position(|name| name == column) {
            Some(index) => Ok((quote::identifier(column), types[index].clone())),
            None => Err(Error::new(sqlstate::DATA_CORRUPTED, format!("table {name} has no column {column}"))),
        };
        let columns = table.columns.iter().map(column).collect::<Result<_>>()?;
        let operators: Vec<String> = found.get(5);
        let equals = table.columns.iter().filter_map(|column| names.iter().position(|name| name == column));
        let equals = equals.map(|index| operators[index].clone()).collect();
        let stored: Vec<String> = found.get(4);
        let is_copied = table.columns.iter().map(|column| stored.contains(column)).collect();
        Ok(Self {
            name,
            oid: found.get(0),
            columns,
            is_copied,
            equals,
            key: table.key.clone(),
            suspension: found.get::<_, Vec<String>>(3).try_into().ok(),
            has_fragile_index: found.get(8),
            runs_owners_code: found.get(6),
            is_doubtful: found.get(7),
        })
    }

    /// Quoted.
    pub fn copied_columns(&self) -> Vec<&str> {
        let copied = self.columns.iter().zip(&self.is_copied).filter(|(_, is_copied)| **is_copied);
        copied.map(|((name, _), _)| name.as_str()).collect()
    }

    pub fn copy_in(&self) -> String {
        let names = self.copied_columns();
        let list = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
        format!("copy {} {list} from stdin", self.name)
    }

    /// Deletes one row for each of the `count` keys, which come as an array for each column, and says how many it
    /// found.
    pub async fn delete(&self, client: &Client, arrays: &[Vec<Option<String>>], count: usize) -> Result<u64> {
        let parameters: Vec<_> = arrays.iter().map(|array| (array as &(dyn ToSql + Sync), Type::TEXT_ARRAY)).collect();
        if !self.runs_owners_code {
            let sql = self.deletion(count, |index| format!("${}", index + 1));
            return client.execute_typed(&sql, &parameters).await.map_err(control::error);
        }
        let array = |index: usize| {
            format!("array[{}]::pg_catalog.text[]", join(arrays[index].iter().map(nullable_literal), ", "))
        };
        let run = "select kintsugi.run_on($1::oid, $2)";
        let found = client.query_one(run, &[&self.oid, &self.deletion(count, array)]).await.map_err(control::error)?;
        Ok(found.get::<_, i64>(0).unsigned_abs())
    }

    fn deletion(&self, count: usize, array: impl Fn(usize) -> String) -> String {
        let Self { name, columns, .. } = self;
        let gone = |width: usize| {
            let arrays = join((0..width).map(|index| format!("pg_catalog.unnest({})", array(index))), ", ");
            format!("rows from ({arrays}) as gone({})", join((0..width).map(|index| format!("c{index}")), ", "))
        };
        if let Some(key) = &self.key {
            let matches = self.key_matches(|index| format!("gone.c{index}"));
            return format!("delete from only {name} as t using {} where {matches}", gone(key.len()));
        }
        let delete = format!("delete from only {name} where ctid operator(pg_catalog.=)");
        if columns.is_empty() {
            return format!("{delete} any(array(select ctid from only {name} limit {count}))");
        }
        // Rows are compared as text: some types have no `=`, and others take different values for equal.
        let stored = join(columns.iter().map(|(column, _)| format!("t.{column}")), ", ");
        let logged = join(columns.iter().enumerate().map(|(index, (_, kind))| format!("c{index}::{kind}")), ", ");
        let narrow = NARROWING_TYPES.iter().find_map(|wanted| columns.iter().position(|(_, kind)| kind == wanted));
        let narrow = narrow.map_or("true".to_owned(), |index| {
            let (column, kind) = &columns[index];
            format!("t.{column} operator(pg_catalog.=) any({}::{kind}[]) or t.{column} is null", array(index))
        });
        format!(
            "{delete} any(array(
                 select place from (
                     select place, image, place is not null as is_stored,
                            pg_catalog.count(place) over (partition by image order by place) as nth,
                            pg_catalog.count(*) filter (where place is null) over (partition by image) as wanted
                     from (select t.ctid, row({stored})::text collate \"C\" from only {name} as t where {narrow}
                           union all
                           select null, row({logged})::text from {}
                     ) as rows(place, image)
                 ) as counted where is_stored and nth operator(pg_catalog.<=) wanted))",
            gone(columns.len())
        )
    }

    /// Gives these columns of the row with this key as a text array, or no row or NULL if there is none.
    pub fn fetch(&self, key: &[Option<String>], wanted: &[usize]) -> String {
        let list = join(wanted.iter().map(|index| format!("pg_catalog.concat(t.{})", self.columns[*index].0)), ", ");
        let matches = self.key_matches(|index| format!("{}::text", nullable_literal(&key[index])));
        let query = format!("select array[{list}] from only {} as t where {matches}", self.name);
        if !self.runs_owners_code {
            return query;
        }
        format!("select kintsugi.ask_on({}::oid, {})::text[]", self.oid, quote::literal(&query))
    }

    fn key_matches(&self, value: impl Fn(usize) -> String) -> String {
        let matches = |(index, column): (usize, &u16)| {
            let ((name, kind), equals) = (&self.columns[usize::from(*column)], &self.equals[usize::from(*column)]);
            format!("t.{name} {equals} {}::{kind}", value(index))
        };
        join(self.key.iter().flatten().enumerate().map(matches), " and ")
    }
}

fn nullable_literal(value: &Option<String>) -> String {
    value.as_deref().map_or("null".to_owned(), quote::literal)
}

fn join(items: impl Iterator<Item = String>, separator: &str) -> String {
    items.collect::<Vec<_>>().join(separator)
}
