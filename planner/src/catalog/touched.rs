//! What a schema change may have altered, and so how much of the catalog is read again.

/// The OIDs are the home shard's. It does no harm to list too much, or an OID twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Touched {
    /// After a change that does not list its objects, as that of an extension.
    Everything,
    Objects {
        /// Those that were made, altered or dropped, also by a cascade or through inheritance, or whose trigger, rule,
        /// policy, constraint, default, index, statistics object or placement was; and those whose definitions name
        /// something that was renamed.
        relations: Vec<u32>,
        /// The routines likewise.
        functions: Vec<u32>,
        /// A type, domain, cast, operator, operator class, collation or extension was made, altered or dropped.
        others: bool,
    },
}

impl Default for Touched {
    /// Nothing, as after a COMMENT or a GRANT.
    fn default() -> Self {
        Self::relations(Vec::new())
    }
}

impl Touched {
    pub fn relations(relations: Vec<u32>) -> Self {
        Self::Objects { relations, functions: Vec::new(), others: false }
    }

    pub fn add(&mut self, more: &Self) {
        match (&mut *self, more) {
            (
                Self::Objects { relations, functions, others },
                Self::Objects { relations: r, functions: f, others: o },
            ) => {
                for (oids, more) in [(relations, r), (functions, f)] {
                    oids.extend(more);
                    oids.sort();
                    oids.dedup();
                }
                *others |= o;
            }
            _ => *self = Self::Everything,
        }
    }
}
