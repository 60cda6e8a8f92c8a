//! Reads the statements that histories are made of. `schema.txt` opens with the notation.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

use kintsugi_tests::checkout;

const FILES: [&str; 4] = ["schema.txt", "rows.txt", "values.txt", "objects.txt"];

#[derive(Clone)]
pub struct Form {
    pub text: String,
    pub may_be_refused: bool,
    /// The first version of PostgreSQL that has it.
    pub since: u32,
}

pub struct Rule {
    pub parameters: Vec<String>,
    pub forms: Vec<Form>,
    pub source: Source,
}

pub enum Source {
    Forms,
    /// Its one form is a query, whose rows are what it chooses from. `maker` runs if there is none.
    Catalog {
        maker: Option<String>,
    },
}

#[derive(Default)]
pub struct Grammar {
    pub rules: HashMap<String, Rule>,
    /// The forms that are dealt to histories.
    pub kinds: Vec<Form>,
}

pub fn directory() -> PathBuf {
    checkout().join("tests/system/histories")
}

impl Grammar {
    pub fn read() -> Self {
        let mut grammar = Self::default();
        for file in FILES {
            let text = fs::read_to_string(directory().join(file)).expect("a grammar").replace("\n        ", " ");
            let lines = text.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#'));
            let lines = Vec::from_iter(lines);
            lines.chunk_by(|_, next| next.starts_with(' ')).for_each(|section| grammar.add(section[0], &section[1..]));
        }
        grammar
    }

    fn add(&mut self, heading: &str, lines: &[&str]) {
        let (heading, rest) = heading.split_once(" : ").map_or((heading, None), |(start, rest)| (start, Some(rest)));
        let [keyword, name, parameters @ ..] = &Vec::from_iter(heading.split(' '))[..] else { panic!("{heading}") };
        let mut forms = Vec::from_iter(lines.iter().copied().map(Form::read));
        let source = match *keyword {
            "query" => Source::Catalog { maker: rest.map(str::to_owned) },
            "rule" | "kinds" => {
                forms.extend(rest.map(Form::read));
                Source::Forms
            }
            _ => panic!("{heading}"),
        };
        if *keyword == "kinds" {
            self.kinds.extend(forms.clone());
        }
        let rule = Rule { parameters: parameters.iter().map(|word| (*word).to_owned()).collect(), forms, source };
        assert!(self.rules.insert((*name).to_owned(), rule).is_none(), "{name} is defined twice");
    }
}

impl Form {
    fn read(line: &str) -> Self {
        let line = line.trim();
        match line.strip_prefix('@').and_then(|rest| rest.split_once(' ')) {
            Some(("refusable", rest)) => Self { may_be_refused: true, ..Self::read(rest) },
            Some((version, rest)) => Self { since: version.parse().expect("a version"), ..Self::read(rest) },
            None => Self { text: line.to_owned(), may_be_refused: false, since: 0 },
        }
    }
}
