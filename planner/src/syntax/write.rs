//! Reads the clauses of INSERT, UPDATE, DELETE and MERGE.

use kintsugi_conf::{Error, Result};

use super::*;

impl Cursor<'_> {
    /// A write, if one comes next.
    pub(super) fn write(&mut self) -> Result<Option<Write>> {
        let verb = match self.eat_any(&["insert into", "update", "delete from", "merge into"]) {
            None => return Ok(None),
            Some("insert into") => Verb::Insert,
            Some("update") => Verb::Update,
            Some("delete from") => Verb::Delete,
            Some(_) => Verb::Merge,
        };
        let mut target = self.table()?;
        if (self.sees("as") || (verb != Verb::Insert && !self.sees("set")))
            && let Some(alias) = self.alias()?
        {
            target.alias = alias;
        }
        let mut write = Write::new(verb, target);
        match verb {
            Verb::Insert => self.insert(&mut write)?,
            Verb::Merge => self.merge(&mut write)?,
            Verb::Update | Verb::Delete => {
                if verb == Verb::Update {
                    write.assignments = self.assignments()?;
                }
                if self.eat(if verb == Verb::Update { "from" } else { "using" }) {
                    write.from = self.list(Self::joined)?;
                }
                if self.sees("where current of") {
                    return Err(Error::unsupported(
                        "WHERE CURRENT OF is not supported on sharded or reference tables",
                        "Name the row by its primary key.",
                    ));
                }
                write.filter = self.condition("where")?;
            }
        }
        if self.eat("returning") {
            write.returning = self.list(Self::item)?;
        }
        Ok(Some(write))
    }

    fn insert(&mut self, write: &mut Write) -> Result<()> {
        write.insertion = Some(self.insertion()?);
        if self.eat("on conflict") {
            let end = self.find("do").ok_or_else(|| self.unexpected())?;
            write.conflict = Some(self.verbatim_until(end)?);
            if !self.eat("do nothing") {
                self.expect("do update")?;
                write.assignments = self.assignments()?;
                write.filter = self.condition("where")?;
            }
        }
        Ok(())
    }

    fn insertion(&mut self) -> Result<Insertion> {
        let listed = self.sees("(") && !self.sees_subquery();
        let columns = if listed { self.parenthesized(|cursor| cursor.list(Self::destination))? } else { Vec::new() };
        let mut overriding = None;
        if self.eat("overriding") {
            overriding = Some(self.name()?);
            self.expect("value")?;
        }
        let source = match self.eat("default values") {
            true => Query { body: Body::Values(vec![Vec::new()]), ..Query::default() },
            false => self.nested(Self::query)?,
        };
        Ok(Insertion { columns, overriding, source })
    }

    fn destination(&mut self) -> Result<Destination> {
        let mut destination = Destination::new(self.name()?);
        while self.postfix(&mut destination.path)? {}
        Ok(destination)
    }

    fn assignments(&mut self) -> Result<Vec<Assignment>> {
        self.expect("set")?;
        Ok(self.list(Self::assignment)?.into_iter().flatten().collect())
    }

    fn assignment(&mut self) -> Result<Vec<Assignment>> {
        let several = self.sees("(");
        let destinations = match several {
            true => self.parenthesized(|cursor| cursor.list(Self::destination))?,
            false => vec![self.destination()?],
        };
        self.expect("=")?;
        let value = self.expression()?;
        if several && let Some(Node::Group(Bracket::Round, values)) = value.last() {
            let values: Vec<&[Node]> = members(values).collect();
            if values.len() == destinations.len() {
                let pairs = destinations.into_iter().zip(values);
                return Ok(pairs
                    .map(|(to, value)| Assignment { destinations: vec![to], value: value.to_vec() })
                    .collect());
            }
        }
        Ok(vec![Assignment { destinations, value }])
    }

    fn merge(&mut self, write: &mut Write) -> Result<()> {
        self.expect("using")?;
        write.from = vec![self.joined()?];
        write.filter = self.condition("on")?;
        while let Some(phrase) = self.eat_any(&["when matched", "when not matched by target", "when not matched"]) {
            let condition = if self.eat("and") { Some(self.expression()?) } else { None };
            self.expect("then")?;
            let then = match self.eat_any(&["insert", "update", "delete", "do nothing"]) {
                Some("insert") => Then::Insert(Box::new(self.insertion()?)),
                Some("update") => Then::Update(self.assignments()?),
                Some("delete") => Then::Delete,
                Some(_) => Then::Nothing,
                None => return Err(self.unexpected()),
            };
            write.whens.push(When { matched: phrase == "when matched", condition, then });
        }
        Ok(())
    }
}

impl Destination {
    pub fn new(column: impl Into<String>) -> Self {
        Self { column: column.into(), path: Vec::new() }
    }
}

impl Write {
    pub fn new(verb: Verb, target: Rel) -> Self {
        let (assignments, from, filter, whens, returning) = Default::default();
        Self { verb, target, insertion: None, conflict: None, assignments, from, filter, whens, returning }
    }

    /// Those of UPDATE, of ON CONFLICT, and of every WHEN.
    pub fn all_assignments(&self) -> impl Iterator<Item = &Assignment> {
        let merged =
            self.whens.iter().filter_map(|when| if let Then::Update(list) = &when.then { Some(list) } else { None });
        self.assignments.iter().chain(merged.flatten())
    }

    pub fn assigns(&self, column: &str) -> bool {
        self.all_assignments().flat_map(|assignment| &assignment.destinations).any(|to| to.column == column)
    }
}
