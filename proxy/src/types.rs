//! Type OIDs. A user's type has another OID on each shard; clients see the home shard's alone.

use std::collections::HashMap;
use std::sync::Arc;

use kintsugi_conf::quote;
use kintsugi_planner::Touched;
use kintsugi_shards::ShardId;
use kintsugi_shards::wire::Reader;
use parking_lot::RwLock;

/// A map keeps the types of dropped relations, so it is read anew after this many have been touched.
const TOUCHED_RELATIONS_MAX: usize = 1000;

pub mod oid {
    pub const INT8: u32 = 20;
    pub const INT2: u32 = 21;
    pub const INT4: u32 = 23;
    pub const TEXT: u32 = 25;
    pub const UNKNOWN: u32 = 705;
    pub const VARCHAR: u32 = 1043;
    pub const NUMERIC: u32 = 1700;
    pub const RECORD: u32 = 2249;
    pub const RECORD_ARRAY: u32 = 2287;
    pub const UUID: u32 = 2950;
    pub const FIRST_USER: u32 = 16384;
}

/// Built-in types whose binary form is the same on every shard, each with its array type.
const PORTABLE: [(u32, u32); 23] = [
    (16, 1000),
    (17, 1001),
    (19, 1003),
    (oid::INT8, 1016),
    (oid::INT2, 1005),
    (oid::INT4, 1007),
    (oid::TEXT, 1009),
    (26, 1028),
    (114, 199),
    (700, 1021),
    (701, 1022),
    (790, 791),
    (1042, 1014),
    (oid::VARCHAR, 1015),
    (1082, 1182),
    (1083, 1183),
    (1114, 1115),
    (1184, 1185),
    (1186, 1187),
    (1266, 1270),
    (oid::NUMERIC, 1231),
    (oid::UUID, 2951),
    (3802, 3807),
];

pub fn portable_array_of(element: u32) -> Option<u32> {
    PORTABLE.iter().find(|(scalar, _)| *scalar == element).map(|(_, array)| *array)
}

pub fn portable_element_of(array: u32) -> Option<u32> {
    PORTABLE.iter().find(|(_, known)| *known == array).map(|(scalar, _)| *scalar)
}

/// A [`TypeRow`] for each type of a user's.
pub const QUERY: &str = "\
    SELECT pg_catalog.concat_ws(' ', t.oid, \
        CASE WHEN t.typtype = 'd' THEN 'd' WHEN t.typtype = 'c' THEN 'c' \
             WHEN t.typreceive = 'pg_catalog.array_recv'::pg_catalog.regproc THEN 'a' ELSE 's' END, \
        t.typbasetype, n.nspname), t.typname \
    FROM pg_catalog.pg_type t JOIN pg_catalog.pg_namespace n ON n.oid = t.typnamespace WHERE t.oid >= 16384";

/// The OID, how the binary form nests others, a domain's base type and the schema; and then the name.
pub type TypeRow = (String, String);

/// [`QUERY`] for the row types of these relations, and their arrays.
pub fn query_of_relations(relations: &[u32]) -> String {
    format!(
        "{QUERY} AND t.oid = ANY (ARRAY(SELECT pg_catalog.unnest(ARRAY[r.oid, r.typarray]) \
         FROM pg_catalog.pg_class c JOIN pg_catalog.pg_type r ON r.oid = c.reltype WHERE c.oid = ANY ({})))",
        quote::literal(&quote::array(relations.iter().map(u32::to_string)))
    )
}

/// [`QUERY`] for the types that have the names of these.
pub fn query_of_namesakes(types: &[TypeRow]) -> String {
    format!("{QUERY} AND t.typname = ANY ({})", quote::literal(&quote::array(types.iter().map(|(_, name)| name))))
}

#[derive(Clone, Copy)]
enum Layout {
    Scalar,
    Array,
    Composite,
    Domain(u32),
}

/// From one shard's user types to another's.
#[derive(Clone, Default)]
pub struct Translation(HashMap<u32, (u32, Layout)>);

#[derive(Clone, Default)]
pub struct TypeMap {
    pub to_home: Translation,
    pub from_home: Translation,
}

/// Each shard's map under one catalog, read when a statement first needs it.
#[derive(Default)]
pub struct TypeMaps(RwLock<HashMap<ShardId, KnownTypes>>);

#[derive(Clone, Default)]
pub struct KnownTypes {
    pub map: Arc<TypeMap>,
    /// The relations whose types it may lack.
    pub unread: Vec<u32>,
    /// How many relations have been touched since it was read whole.
    touched: usize,
}

impl TypeMaps {
    pub fn complete(&self, shard: ShardId) -> Option<Arc<TypeMap>> {
        self.0.read().get(&shard).filter(|known| known.unread.is_empty()).map(|known| known.map.clone())
    }

    pub fn known(&self, shard: ShardId) -> Option<KnownTypes> {
        self.0.read().get(&shard).cloned()
    }

    /// Completes what was known, by what the queries gave on a shard and on the home shard.
    pub fn add(&self, shard: ShardId, mut known: KnownTypes, ours: &[TypeRow], home: &[TypeRow]) -> Arc<TypeMap> {
        let (map, ours, theirs) = (Arc::make_mut(&mut known.map), by_name(ours), by_name(home));
        map.to_home.add(&ours, &theirs);
        map.from_home.add(&theirs, &ours);
        known.unread.clear();
        self.0.write().insert(shard, known.clone());
        known.map
    }

    /// As much as still holds after a schema change.
    pub fn after(&self, touched: &Touched) -> Self {
        let Touched::Objects { relations, others: false, .. } = touched else { return Self::default() };
        let mut all = self.0.read().clone();
        all.retain(|_, known| {
            known.unread.extend(relations);
            known.touched += relations.len();
            known.touched <= TOUCHED_RELATIONS_MAX
        });
        Self(RwLock::new(all))
    }
}

type ByName<'a> = HashMap<(&'a str, &'a str), (u32, Layout)>;

impl Translation {
    fn add(&mut self, from: &ByName, to: &ByName) {
        self.0.extend(from.iter().filter_map(|(name, (ours, layout))| Some((*ours, (to.get(name)?.0, *layout)))));
    }

    pub fn oid(&self, oid: u32) -> u32 {
        self.0.get(&oid).map_or(oid, |(theirs, _)| *theirs)
    }

    fn layout(&self, oid: u32) -> Layout {
        match (oid, self.0.get(&oid)) {
            (oid::RECORD, _) => Layout::Composite,
            (oid::RECORD_ARRAY, _) => Layout::Array,
            (_, Some((_, Layout::Domain(base)))) => self.layout(*base),
            (_, known) => known.map_or(Layout::Scalar, |(_, layout)| *layout),
        }
    }

    /// Whether the binary form of this type has OIDs inside.
    pub fn nests(&self, oid: u32) -> bool {
        !self.0.is_empty() && !matches!(self.layout(oid), Layout::Scalar)
    }

    /// Translates the OIDs inside a binary value. One that is malformed is left for the server to refuse.
    pub fn value(&self, bytes: &mut [u8], oid: u32) {
        const DEPTH_MAX: usize = 64;
        let _ = self.nested(bytes, oid, DEPTH_MAX);
    }

    fn nested(&self, bytes: &mut [u8], oid: u32, depth: usize) -> Option<()> {
        let word = |bytes: &[u8], at: usize| Reader(bytes.get(at..)?).u32().ok();
        let (mut at, element) = match self.layout(oid) {
            Layout::Array => (12 + 8 * word(bytes, 0)? as usize, Some(self.replace(bytes, 8)?)),
            Layout::Composite => (4, None),
            _ => return Some(()),
        };
        while at < bytes.len() {
            let inner = element.or_else(|| self.replace(bytes, at).inspect(|_| at += 4))?;
            let length = usize::try_from(word(bytes, at)? as i32).unwrap_or(0);
            self.nested(bytes.get_mut(at + 4..at + 4 + length)?, inner, depth.checked_sub(1)?);
            at += 4 + length;
        }
        Some(())
    }

    /// Translates the OID at `at`, and returns what it was.
    fn replace(&self, bytes: &mut [u8], at: usize) -> Option<u32> {
        let slot: &mut [u8; 4] = bytes.get_mut(at..)?.first_chunk_mut()?;
        let old = u32::from_be_bytes(*slot);
        *slot = self.oid(old).to_be_bytes();
        Some(old)
    }

    /// Translates a DataRow's values in place. `columns` has the type of each binary column, and 0 for the others.
    pub fn row(&self, values: &mut [u8], columns: &[u32]) -> Option<()> {
        let mut at = 0;
        for oid in columns {
            let length = usize::try_from(Reader(values.get(at..)?).i32().ok()?).unwrap_or(0);
            self.value(values.get_mut(at + 4..at + 4 + length)?, *oid);
            at += 4 + length;
        }
        Some(())
    }
}

fn by_name<'a>(rows: &'a [TypeRow]) -> ByName<'a> {
    let parse = |(line, name): &'a TypeRow| {
        let mut words = line.splitn(4, ' ');
        let (oid, kind, base) = (words.next()?.parse().ok()?, words.next()?, words.next()?.parse().ok()?);
        let layout = match kind {
            "a" => Layout::Array,
            "c" => Layout::Composite,
            "d" => Layout::Domain(base),
            _ => Layout::Scalar,
        };
        Some(((words.next()?, name.as_str()), (oid, layout)))
    };
    rows.iter().filter_map(parse).collect()
}
