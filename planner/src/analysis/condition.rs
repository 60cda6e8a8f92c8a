//! Reads what a condition says about single columns, from the operator tree that sqlparser makes of it.
//!
//! sqlparser sees only operators and brackets. Each operand reaches it as a numbered name, so no literal does.
//! A condition that it cannot parse says nothing, which is always safe.

use sqlparser::ast::{BinaryOperator, DataType, Expr as Tree, InTarget, UnaryOperator};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use crate::catalog::Column;
use crate::plan::{Key, KeyKind, Part, Value};
use crate::syntax::*;

/// A condition is true only where the column is not null and equals one of these.
pub(super) enum Equals<'a> {
    Keys(Vec<Key>),
    Column(&'a ColumnRef),
    /// The output at this position.
    Subquery(&'a Query, usize),
}

/// A chain of operators makes a tree as deep as it is long.
const MAX_OPERATORS: usize = 1000;

#[derive(Default)]
struct Reader<'a> {
    tokens: Vec<Token>,
    operands: Vec<&'a Node>,
    operators: usize,
}

pub(super) fn equalities(condition: &[Node]) -> Vec<(&ColumnRef, Equals<'_>)> {
    let mut reader = Reader::default();
    reader.parse(condition).map(|tree| reader.equalities(&tree)).unwrap_or_default()
}

/// The columns that a condition equates, in both orders, if they are of one kind of key.
pub(crate) fn equal_columns(condition: &[Node]) -> impl Iterator<Item = (&ColumnRef, &ColumnRef)> {
    equalities(condition).into_iter().filter_map(|(column, equals)| match equals {
        Equals::Column(other) if same_kind(column.ty.column(), other.ty.column()) => Some((column, other)),
        _ => None,
    })
}

/// The expression as the value of a key of that kind, if it is a literal or a parameter.
pub(crate) fn key(expr: &[Node], kind: KeyKind) -> Option<Key> {
    let mut reader = Reader::default();
    let tree = reader.parse(expr)?;
    reader.key(&tree, kind, false)
}

/// The expression as a literal, a parameter or NULL.
pub(crate) fn constant(expr: &[Node]) -> Option<Value> {
    match bare(expr) {
        [Node::Literal(Literal { index: Some(index), .. })] => Some(Value::Literal { index: *index, negated: false }),
        [Node::Literal(literal)] => Some(Value::Constant(crate::literal_value(&literal.text, false)?.into_owned())),
        [Node::Hole(Part::Parameter(index))] => Some(Value::Parameter(*index)),
        [null] if null.is("null") => Some(Value::Null),
        _ => None,
    }
}

/// The same for a LIMIT or an OFFSET, which drivers often cast.
pub(crate) fn count(expr: &[Node]) -> Option<Value> {
    match bare(expr) {
        [value, Node::Cast(name)] if type_class(name) == class_name(KeyKind::Integer, false) => {
            constant(std::slice::from_ref(value))
        }
        plain => constant(plain),
    }
}

/// The name under which sqlparser sees a type: that of its kind, if a cast to it changes no value of that kind.
fn type_class(name: &[Node]) -> String {
    let words = name.iter().map(|node| if let Node::Token(word) = node { word.as_str() } else { "?" });
    let text = words.collect::<String>();
    let (element, array) = text.strip_suffix("[]").map_or((text.as_str(), false), |element| (element, true));
    let kind = match element.strip_prefix("pg_catalog.").unwrap_or(element) {
        "int2" | "int4" | "int8" | "smallint" | "int" | "integer" | "bigint" => KeyKind::Integer,
        "text" | "varchar" | "charactervarying" => KeyKind::Text,
        "uuid" => KeyKind::Uuid,
        _ => return "other".into(),
    };
    class_name(kind, array)
}

fn class_name(kind: KeyKind, array: bool) -> String {
    format!("{kind:?}{}", if array { "s" } else { "" })
}

fn keeps(cast: &DataType, kind: KeyKind, array: bool) -> bool {
    matches!(cast, DataType::Custom(name, _) if name.to_string().trim_matches('"') == class_name(kind, array))
}

pub(super) fn same_kind(one: Option<&Column>, other: Option<&Column>) -> bool {
    let kind = one.and_then(Column::key_kind);
    kind.is_some() && kind == other.and_then(Column::key_kind)
}

fn kind_of(column: &ColumnRef) -> Option<KeyKind> {
    column.ty.column().and_then(Column::key_kind)
}

impl<'a> Reader<'a> {
    fn parse(&mut self, expr: &'a [Node]) -> Option<Tree> {
        self.push(expr)?;
        let mut parser = Parser::new(&PostgreSqlDialect {}).with_tokens(std::mem::take(&mut self.tokens));
        let tree = parser.parse_expr().ok()?;
        (parser.peek_token_ref().token == Token::EOF).then_some(tree)
    }

    fn push(&mut self, expr: &'a [Node]) -> Option<()> {
        // Routing rests on how AND and OR bind, so that is spelled out.
        let has = |text: &str| expr.iter().any(|node| node.is(text));
        if let Some(connective) = ["or", "and"].into_iter().find(|connective| has(connective) && !has(",")) {
            for (at, side) in expr.split(|node| node.is(connective)).enumerate() {
                if at > 0 {
                    self.operator(connective)?;
                }
                self.bracket(Token::LParen, side, Token::RParen)?;
            }
            return Some(());
        }
        for node in expr {
            match node {
                Node::Token(text) if text != "null" => self.operator(text)?,
                Node::Opaque(text) if text == "AND" => self.operator("and")?,
                Node::Cast(name) => self.cast(name)?,
                Node::Samples(_, samples) => self.push(samples)?,
                Node::Group(Bracket::Round, inner) => self.bracket(Token::LParen, inner, Token::RParen)?,
                Node::Group(Bracket::Square, inner) => self.bracket(Token::LBracket, inner, Token::RBracket)?,
                Node::Call(call) if call.name == "cast" => {
                    let at = call.arguments.iter().position(|node| node.is("as"))?;
                    self.bracket(Token::LParen, &call.arguments[..at], Token::RParen)?;
                    self.cast(&call.arguments[at + 1..])?;
                }
                Node::Subquery(_) => {
                    self.tokens.push(Token::LParen);
                    self.operand(node);
                    self.tokens.push(Token::RParen);
                }
                _ => self.operand(node),
            }
        }
        Some(())
    }

    fn operator(&mut self, text: &str) -> Option<()> {
        self.operators += usize::from(text != ",");
        self.tokens.push(match text {
            _ if self.operators > MAX_OPERATORS => return None,
            "," => Token::Comma,
            "=" => Token::Eq,
            "-" => Token::Minus,
            "<" | ">" | "<=" | ">=" | "<>" | "!=" => Token::Neq,
            word if word.starts_with(|first: char| first.is_alphabetic()) => Token::make_keyword(word),
            // Any other operator binds more tightly than a comparison, which is all that matters here.
            _ => Token::Plus,
        });
        Some(())
    }

    fn cast(&mut self, name: &[Node]) -> Option<()> {
        self.operators += 1;
        self.tokens.extend([Token::DoubleColon, Token::make_word(&type_class(name), Some('"'))]);
        (self.operators <= MAX_OPERATORS).then_some(())
    }

    fn bracket(&mut self, open: Token, inner: &'a [Node], close: Token) -> Option<()> {
        self.tokens.push(open);
        self.push(inner)?;
        self.tokens.push(close);
        Some(())
    }

    fn operand(&mut self, node: &'a Node) {
        self.tokens.push(Token::make_word(&self.operands.len().to_string(), Some('"')));
        self.operands.push(node);
    }

    fn node(&self, tree: &Tree) -> Option<&'a Node> {
        let Tree::Identifier(name) = tree else { return None };
        self.operands.get(name.value.parse::<usize>().ok()?).copied()
    }

    fn column(&self, tree: &Tree) -> Option<&'a ColumnRef> {
        match tree {
            Tree::Nested(inner) => self.column(inner),
            Tree::Cast { expr, data_type, .. } => {
                self.column(expr).filter(|column| kind_of(column).is_some_and(|kind| keeps(data_type, kind, false)))
            }
            _ => match self.node(tree)? {
                Node::Column(column) if column.slot().is_some() => Some(column),
                _ => None,
            },
        }
    }

    fn key(&self, tree: &Tree, kind: KeyKind, is_array: bool) -> Option<Key> {
        match tree {
            Tree::Nested(inner) => self.key(inner, kind, is_array),
            Tree::Cast { expr, data_type, .. } if keeps(data_type, kind, is_array) => self.key(expr, kind, is_array),
            Tree::UnaryOp { op: UnaryOperator::Minus, expr } if kind == KeyKind::Integer => {
                let mut key = self.key(expr, kind, is_array)?;
                let Value::Literal { negated, .. } = &mut key.value else { return None };
                *negated = !*negated;
                Some(key)
            }
            _ => {
                let node = self.node(tree)?;
                // As text, the number 007 is `7`.
                if matches!(node, Node::Literal(literal) if literal.is_number && (kind != KeyKind::Integer || is_array))
                {
                    return None;
                }
                Some(Key {
                    value: constant(std::slice::from_ref(node))?,
                    kind,
                    is_array,
                    max_chars: None,
                    lookup: None,
                })
            }
        }
    }

    fn array(&self, tree: &Tree, kind: KeyKind) -> Option<Vec<Key>> {
        match tree {
            Tree::Nested(inner) => self.array(inner, kind),
            Tree::Cast { expr, data_type, .. } if keeps(data_type, kind, true) => self.array(expr, kind),
            Tree::Array(array) => array.elem.iter().map(|element| self.key(element, kind, false)).collect(),
            _ => Some(vec![self.key(tree, kind, true)?]),
        }
    }

    fn equalities(&self, tree: &Tree) -> Vec<(&'a ColumnRef, Equals<'a>)> {
        match tree {
            Tree::Nested(inner) => self.equalities(inner),
            Tree::BinaryOp { left, op: BinaryOperator::And, right } => {
                self.equalities(left).into_iter().chain(self.equalities(right)).collect()
            }
            Tree::BinaryOp { left, op: BinaryOperator::Or, right } => {
                either(self.equalities(left), self.equalities(right))
            }
            Tree::BinaryOp { left, op: BinaryOperator::Eq, right } => self.equal(left, right),
            Tree::IsNotDistinctFrom(left, right) if matches!(self.node(right), Some(Node::Literal(_))) => {
                self.equal(left, right)
            }
            Tree::In { expr, target: InTarget::List(list), negated: false, .. } => match list.as_slice() {
                [only] if matches!(self.node(only), Some(Node::Subquery(_))) => self.within(expr, only),
                _ => list.iter().map(|member| self.equal(expr, member)).reduce(either).unwrap_or_default(),
            },
            Tree::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => {
                let listed = self
                    .column(left)
                    .and_then(|column| Some((column, Equals::Keys(self.array(right, kind_of(column)?)?))));
                self.within(left, right).into_iter().chain(listed).collect()
            }
            _ => Vec::new(),
        }
    }

    fn equal(&self, left: &Tree, right: &Tree) -> Vec<(&'a ColumnRef, Equals<'a>)> {
        if let (Tree::Tuple(left), Tree::Tuple(right)) = (left, right) {
            return left.iter().zip(right).flat_map(|(left, right)| self.equal(left, right)).collect();
        }
        let one_way = |(side, other): (&Tree, &Tree)| {
            let column = self.column(side)?;
            let keys = || Some(Equals::Keys(vec![self.key(other, kind_of(column)?, false)?]));
            Some((column, self.column(other).map(Equals::Column).or_else(keys)?))
        };
        [(left, right), (right, left)].into_iter().filter_map(one_way).collect()
    }

    fn within(&self, left: &Tree, subquery: &Tree) -> Vec<(&'a ColumnRef, Equals<'a>)> {
        let Some(Node::Subquery(query)) = self.node(subquery) else { return Vec::new() };
        let columns = if let Tree::Tuple(columns) = left { columns.as_slice() } else { std::slice::from_ref(left) };
        let numbered = columns.iter().enumerate();
        numbered.filter_map(|(at, column)| Some((self.column(column)?, Equals::Subquery(query, at)))).collect()
    }
}

/// What holds whichever of two conditions is the true one.
fn either<'a>(
    one: Vec<(&'a ColumnRef, Equals<'a>)>,
    other: Vec<(&'a ColumnRef, Equals<'a>)>,
) -> Vec<(&'a ColumnRef, Equals<'a>)> {
    let shared = |(column, mut equals): (&'a ColumnRef, Equals<'a>)| {
        for (_, alternative) in other.iter().filter(|(same, _)| same.slot() == column.slot()) {
            match (&mut equals, alternative) {
                (Equals::Keys(keys), Equals::Keys(more)) => keys.extend(more.iter().cloned()),
                (Equals::Column(one), Equals::Column(other)) if one.slot() == other.slot() => {}
                _ => continue,
            }
            return Some((column, equals));
        }
        None
    };
    one.into_iter().filter_map(shared).collect()
}
