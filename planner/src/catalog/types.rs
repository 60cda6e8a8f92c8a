//! The built-in types that the planner tells apart, by OID.

use crate::plan::KeyKind;

pub const BOOL: u32 = 16;
pub const BYTEA: u32 = 17;
pub const INT8: u32 = 20;
pub const INT2: u32 = 21;
pub const INT4: u32 = 23;
pub const TEXT: u32 = 25;
pub const OID: u32 = 26;
pub const FLOAT4: u32 = 700;
pub const FLOAT8: u32 = 701;
pub const BPCHAR: u32 = 1042;
pub const VARCHAR: u32 = 1043;
pub const DATE: u32 = 1082;
pub const TIME: u32 = 1083;
pub const TIMESTAMP: u32 = 1114;
pub const TIMESTAMPTZ: u32 = 1184;
pub const INTERVAL: u32 = 1186;
pub const NUMERIC: u32 = 1700;
pub const UUID: u32 = 2950;

/// `regclass` and the others whose values are OIDs and are printed as names.
pub const OBJECT_NAMES: [u32; 11] = [24, 2202, 2203, 2204, 2205, 2206, 3734, 3769, 4089, 4096, 4191];

/// Types with no equality, which GROUP BY cannot take: json, xml, the geometric ones, json[] and jsonpath.
pub const UNGROUPABLE: [u32; 11] = [114, 142, 600, 601, 602, 603, 604, 628, 718, 199, 4072];

pub fn key_kind(oid: u32) -> Option<KeyKind> {
    match oid {
        INT2 | INT4 | INT8 => Some(KeyKind::Integer),
        TEXT | VARCHAR => Some(KeyKind::Text),
        UUID => Some(KeyKind::Uuid),
        _ => None,
    }
}
