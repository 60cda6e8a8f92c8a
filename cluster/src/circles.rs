//! Fails if the top-level modules of one of the workspace's crates use each other in a circle.
//!
//! A module uses another if any path in it leads there, in an import, in code or in a macro's arguments, directly or
//! through a name that the crate's root imports. What the root itself defines counts as one more module. Test code is
//! left out, and so is a method that one module adds to another's type.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Item, ItemMod, UseTree};

/// The root file of each crate that is checked, from the workspace's directory.
const CRATES: &[&str] = &["log/src/lib.rs", "recovery/src/lib.rs", "cluster/src/lib.rs", "proxy/src/main.rs"];
const ROOT: &str = "crate";

type Names = BTreeSet<String>;

/// For each top-level module, the others that it uses.
fn uses(root: &Path) -> BTreeMap<String, Names> {
    let (mut named, mut imported) = (BTreeMap::<String, Names>::new(), BTreeMap::new());
    let mut in_root = Names::new();
    for item in parse(root).iter().filter(|item| !is_test(item)) {
        match item {
            Item::Mod(module) => {
                read_module(module, root.parent().unwrap(), 1, named.entry(module.ident.to_string()).or_default());
            }
            Item::Use(import) => read_import(&import.tree, None, &mut imported),
            other => read_paths(other.to_token_stream(), 0, &mut in_root),
        }
    }
    let modules: Names = named.keys().cloned().collect();
    named.insert(ROOT.to_owned(), in_root);
    let resolve = |user: &str, name: &String| match imported.get(name) {
        _ if modules.contains(name) => Some(name.clone()),
        Some(source) => modules.get(source).cloned(),
        None => Some(ROOT.to_owned()).filter(|_| user != ROOT),
    };
    let others = |(user, names): (&String, &Names)| {
        (user.clone(), names.iter().filter_map(|name| resolve(user, name)).filter(|used| used != user).collect())
    };
    named.iter().map(others).collect()
}

fn parse(file: &Path) -> Vec<Item> {
    let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", file.display())).items
}

fn is_test(item: &Item) -> bool {
    let Item::Mod(module) = item else { return false };
    module.attrs.iter().any(|attribute| attribute.meta.to_token_stream().to_string().replace(' ', "") == "cfg(test)")
}

/// Notes, for each name that the root imports, the first part of its path.
fn read_import(tree: &UseTree, source: Option<&str>, imported: &mut BTreeMap<String, String>) {
    let name = match tree {
        UseTree::Path(path) if path.ident == "self" || path.ident == "crate" => {
            return read_import(&path.tree, None, imported);
        }
        UseTree::Path(path) => return read_import(&path.tree, source.or(Some(&path.ident.to_string())), imported),
        UseTree::Group(group) => return group.items.iter().for_each(|tree| read_import(tree, source, imported)),
        UseTree::Glob(_) => panic!("a glob in a crate's root hides where names come from"),
        UseTree::Name(name) => &name.ident,
        UseTree::Rename(rename) => &rename.rename,
    };
    imported.insert(name.to_string(), source.unwrap_or_default().to_owned());
}

/// `depth` is the number of `super`s that lead from the module to the root.
fn read_module(module: &ItemMod, parent: &Path, depth: usize, found: &mut Names) {
    let directory = parent.join(module.ident.to_string());
    let parsed;
    let items = match &module.content {
        Some((_, items)) => items,
        None => {
            let file = Some(directory.with_extension("rs")).filter(|file| file.exists());
            parsed = parse(&file.unwrap_or_else(|| directory.join("mod.rs")));
            &parsed
        }
    };
    for item in items.iter().filter(|item| !is_test(item)) {
        match item {
            Item::Mod(inner) => read_module(inner, &directory, depth + 1, found),
            other => read_paths(other.to_token_stream(), depth, found),
        }
    }
}

/// Finds the names that are looked up in the root. It goes by tokens, as a macro's arguments need not parse.
fn read_paths(tokens: TokenStream, depth: usize, found: &mut Names) {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let is_separator = |at: usize| {
        (at..at + 2).all(|at| matches!(tokens.get(at), Some(TokenTree::Punct(mark)) if mark.as_char() == ':'))
    };
    let (mut at, mut level) = (0, depth);
    while let Some(token) = tokens.get(at) {
        let is_path = is_separator(at + 1);
        level = match token {
            TokenTree::Ident(word) if is_path && word == "crate" => 0,
            TokenTree::Ident(word) if is_path && word == "super" => level.saturating_sub(1),
            TokenTree::Ident(word) if is_path && word == "self" => level,
            TokenTree::Ident(word) if level == 0 => {
                found.insert(word.to_string());
                usize::MAX
            }
            // After `::` this is a list of imports, each of which goes on from here.
            TokenTree::Group(group) if at >= 2 && is_separator(at - 2) => {
                read_paths(group.stream(), level, found);
                depth
            }
            TokenTree::Group(group) => {
                read_paths(group.stream(), depth, found);
                depth
            }
            _ => usize::MAX,
        };
        (at, level) = if is_path && matches!(token, TokenTree::Ident(_)) { (at + 3, level) } else { (at + 1, depth) };
    }
}

/// The modules of one circle, with the first again at the end.
fn circle(uses: &BTreeMap<String, Names>) -> Option<Vec<String>> {
    // Each module that uses none of the remaining ones is in no circle. From any other, a walk never ends.
    let mut left: Names = uses.keys().cloned().collect();
    while let Some(free) = left.iter().find(|module| uses[*module].is_disjoint(&left)).cloned() {
        left.remove(&free);
    }
    let mut walk = vec![left.first()?.clone()];
    loop {
        let next = uses[walk.last()?].intersection(&left).next()?.clone();
        let start = walk.iter().position(|module| *module == next);
        walk.push(next);
        if let Some(start) = start {
            return Some(walk.split_off(start));
        }
    }
}

#[test]
fn no_crate_has_modules_that_use_each_other() {
    for root in CRATES {
        let uses = uses(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root));
        assert!(uses.values().any(|used| !used.is_empty()), "{root}: no module seems to use any other");
        assert_eq!(circle(&uses).map(|modules| modules.join(" -> ")), None, "{root} has a circle");
    }
}

#[test]
fn a_circle_is_found_however_it_is_spelt() {
    let root = "mod a; mod b; mod c; pub use a::{inner::A as Renamed}; use std::fs; struct Own(a::A);";
    let (through_b, through_root) = (Some("a -> b -> a"), Some("a -> b -> crate -> a"));
    for (in_b, expected) in [
        ("use crate::a::A;", through_b),
        ("use crate::{c::{self, C}, a};", through_b),
        ("use super::super::a;", through_b),
        ("use super::{super::a, B};", through_b),
        ("use crate::Renamed;", through_b),
        ("fn f() { select! { _ = crate::a::f() => {} } }", through_b),
        ("mod deeper { type T = Vec<super::super::super::a::A>; }", through_b),
        ("fn f(_: crate::Own) {}", through_root),
        ("use crate::c::{a, C}; use super::a; use crate::fs; pub(crate) fn f(a: other::a::A) {}", None),
        ("/// See [`crate::a`].\nconst S: &str = \"crate::a\"; #[cfg(test)] mod tests { use crate::a; }", None),
    ] {
        let directory = tempfile::tempdir().unwrap();
        fs::create_dir(directory.path().join("b")).unwrap();
        let files =
            [("lib.rs", root), ("a.rs", "use crate::b;"), ("b/mod.rs", "mod part;"), ("b/part.rs", in_b), ("c.rs", "")];
        for (name, text) in files {
            fs::write(directory.path().join(name), text).unwrap();
        }
        let found = circle(&uses(&directory.path().join("lib.rs")));
        assert_eq!(found.map(|modules| modules.join(" -> ")).as_deref(), expected, "{in_b}");
    }
}
