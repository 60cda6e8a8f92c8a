//! Long lists: the rows of VALUES, and the members of IN and of ARRAY. They are what makes most large statements large.
//!
//! A tree takes a hundred times the memory of its text, so the planner sees only samples of such a list. Two members have
//! one **shape** if they differ only in their literals and parameters. In VALUES that goes for each column by itself. A
//! literal of a sample stands for those at its place in all members of its shape, both as a key and in SQL.
//!
//! That is right only while a sample stays whole and in its list. [`are_intact`] says whether it will, and otherwise the
//! statement is planned from all its tokens.

mod abridge;

use std::ops::Range;

use kintsugi_conf::{Error, Result};

use crate::catalog::Flags;
use crate::plan::{Part, Template};
use crate::scan::parameter_index;
use crate::syntax::*;
pub(crate) use abridge::abridge;

/// What was left out of one statement.
#[derive(Debug, Default)]
pub struct Lists {
    /// The columns of each list. Only VALUES has several.
    lists: Vec<Vec<Column>>,
    /// In the order of their samples' literals.
    shapes: Vec<Shape>,
}

#[derive(Debug, Default)]
struct Column {
    /// Indexes into [`Lists::shapes`], in the order of the column's samples.
    shapes: Vec<usize>,
    /// For each member, which of those it has.
    members: Vec<u16>,
}

#[derive(Debug)]
struct Shape {
    /// Those of its sample, as indexes into [`crate::Planned::literals`].
    literals: Range<usize>,
    /// Where the literals of its members start and end in the text, member after member.
    spans: Vec<[u32; 2]>,
}

/// SQL for a whole list, which [`Lists::expand`] writes out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub(crate) list: usize,
    /// Each member is in parentheses.
    pub(crate) is_rows: bool,
    pub(crate) cells: Vec<Cell>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cell {
    /// The client's column, or `None` for one that the planner has added.
    pub column: Option<usize>,
    pub by_shape: Vec<Template>,
}

impl Listing {
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.cells.iter().flat_map(|cell| &cell.by_shape).flatten()
    }
}

fn range([start, end]: [u32; 2]) -> Range<usize> {
    start as usize..end as usize
}

impl Lists {
    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    /// Where all that a literal stands for is in the text, if it is a sample's. Some of that may be parameters.
    pub fn each(&self, literal: usize) -> Option<impl Iterator<Item = Range<usize>>> {
        let shape = self.shapes.get(self.shapes.partition_point(|shape| shape.literals.end <= literal))?;
        let nth = literal.checked_sub(shape.literals.start)?;
        Some(shape.spans[nth..].iter().step_by(shape.literals.len()).copied().map(range))
    }

    /// Appends the list to `out`, with its literals from `statement`. `fill` appends a parameter or the time.
    pub fn expand(
        &self,
        listing: &Listing,
        statement: &str,
        out: &mut String,
        fill: &mut dyn FnMut(&Part, &mut String) -> Result<()>,
    ) -> Result<()> {
        let unfit = || Error::internal("the plan does not fit a list of its statement");
        let columns = self.lists.get(listing.list).ok_or_else(unfit)?;
        // For each cell and shape, how many spans its earlier members have.
        let mut passed = Vec::from_iter(listing.cells.iter().map(|cell| vec![0; cell.by_shape.len()]));
        let (open, close) = if listing.is_rows { ("(", ")") } else { ("", "") };
        for member in 0..columns[0].members.len() {
            out.extend([if member == 0 { "" } else { "," }, open]);
            for (at, (cell, passed)) in listing.cells.iter().zip(&mut passed).enumerate() {
                out.push_str(if at == 0 { "" } else { "," });
                let column = cell.column.map(|column| &columns[column]);
                let nth = column.map_or(0, |column| usize::from(column.members[member]));
                let template = cell.by_shape.get(nth).ok_or_else(unfit)?;
                let shape = column.map(|column| &self.shapes[column.shapes[nth]]);
                for part in template {
                    match part {
                        Part::Text(text) => out.push_str(text),
                        Part::Literal(index) => {
                            let shape = shape.filter(|shape| shape.literals.contains(index)).ok_or_else(unfit)?;
                            let source = &statement[range(shape.spans[passed[nth] + index - shape.literals.start])];
                            match parameter_index(source) {
                                Some(index) => fill(&Part::Parameter(index), out)?,
                                None => out.push_str(source),
                            }
                        }
                        Part::Now => fill(part, out)?,
                        // Something has been moved out of the sample, and would stand for its first member alone.
                        _ => return Err(unfit()),
                    }
                }
                passed[nth] += shape.map_or(0, |shape| shape.literals.len());
            }
            out.push_str(close);
        }
        Ok(())
    }
}

/// Whether no later pass will take anything out of the samples of a bound statement.
pub(crate) fn are_intact(query: &Query) -> bool {
    let mut intact = true;
    query.walk(&mut |visit| {
        match visit {
            // A call that needs the home shard would go ahead by itself. VALUES goes there as a whole.
            Visit::Node(Node::Samples(_, samples)) => intact &= stays_whole(samples, Flags::AGGREGATE | Flags::HOME),
            Visit::Query(Query { body: Body::Values(rows, Some(_)), .. }) => {
                intact &= stays_whole(rows, Flags::AGGREGATE);
            }
            Visit::Query(query) => intact &= !may_compare_lists(query),
            _ => {}
        }
        intact
    });
    intact
}

/// GROUP BY and DISTINCT need to know where clauses spell one expression, and samples do not tell that of two lists.
fn may_compare_lists(query: &Query) -> bool {
    let Some(select) = query.select().filter(|select| select.distinct.is_some() || !select.group.is_empty()) else {
        return false;
    };
    let mut lists = 0;
    let mut count = |visit: Visit| {
        lists += usize::from(matches!(visit, Visit::Node(Node::Samples(..))));
        true
    };
    select.items.walk(&mut count);
    select.distinct.walk(&mut count);
    select.group.walk(&mut count);
    select.having.walk(&mut count);
    select.windows.walk(&mut count);
    query.order.walk(&mut count);
    lists > 1
}

fn stays_whole(samples: &impl Walk, moving: Flags) -> bool {
    let mut whole = true;
    samples.walk(&mut |visit| {
        whole &= match visit {
            Visit::Node(Node::Column(_)) | Visit::Query(_) => false,
            Visit::Node(Node::Call(call)) => call.over.is_none() && !call.flags.has(moving),
            _ => true,
        };
        whole
    });
    whole
}
