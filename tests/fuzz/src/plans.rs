//! What must hold of the planner, under the catalog of the whole-system tests' library.

use std::sync::LazyLock;

use kintsugi_conf::sqlstate;
use kintsugi_planner::{
    Action, Catalog, Part, Planned, Planner, Query, Scope, Strategy, Target, literal_value, parameters, split,
};

/// The test `sql::plans::the_fuzzers_catalog_is_current` keeps it so.
const CATALOG: &str = include_str!("../catalog.json");

/// How far into the planner an input has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Nothing,
    Plan,
    Steps,
    StepsThatWrite,
}

/// Any text splits into statements in order, and each gets a plan that the node can follow or an error that is not the
/// planner's own fault. Returns how far the cheapest plans came.
pub fn statements(data: &[u8]) -> Reach {
    static PLANNER: LazyLock<Planner> = LazyLock::new(|| Planner::new(Catalog::from_json(CATALOG).unwrap()));
    let (text, mut reach) = (String::from_utf8_lossy(data), Reach::Nothing);
    for (backslash_escapes, strategy) in
        [(false, Strategy::Cheapest), (true, Strategy::EndAtHome), (false, Strategy::GatherAll)]
    {
        let search_path = vec!["pg_catalog".into(), "public".into()];
        let (scope, mut end) = (Scope { search_path, backslash_escapes, ..Scope::default() }, 0);
        for range in split(&text, backslash_escapes) {
            assert!(end <= range.start && range.start < range.end);
            end = range.end;
            let statement = &text[range];
            assert!(parameters(statement, backslash_escapes).all(|range| statement[range].starts_with('$')));
            match PLANNER.plan(statement, &scope, strategy) {
                Ok(planned) => {
                    let reached = check_plan(statement, &planned, backslash_escapes);
                    reach = if strategy == Strategy::Cheapest { reach.max(reached) } else { reach };
                }
                Err(error) => assert_ne!(error.code(), sqlstate::INTERNAL_ERROR, "{error}"),
            }
        }
    }
    reach
}

fn check_plan(statement: &str, Planned { plan, literals }: &Planned, backslash_escapes: bool) -> Reach {
    // The samples of a long list are not in the order of the text.
    assert!(!plan.lists.is_empty() || literals.is_sorted_by(|one, next| one.end <= next.start));
    for range in literals {
        literal_value(&statement[range.clone()], backslash_escapes);
    }
    match &plan.action {
        Action::Query(query) if !query.steps.is_empty() => {
            check_steps(query, literals.len());
            let writes = query.steps.iter().any(|step| step.access.writes());
            assert!(plan.effects.writes || !writes, "a step writes, and the plan does not say so");
            if writes { Reach::StepsThatWrite } else { Reach::Steps }
        }
        _ => Reach::Plan,
    }
}

/// Steps refer only to literals that exist and to steps that have run.
fn check_steps(query: &Query, literals: usize) {
    assert!(query.counted.iter().chain([&query.result]).all(|step| *step < query.steps.len()));
    for (number, step) in query.steps.iter().enumerate() {
        for part in step.sql.iter().chain(step.shape.iter().flatten()) {
            match part {
                Part::Literal(index) => assert!(*index < literals, "step {number} has no literal {index}"),
                Part::Input(input) => assert!(*input < number, "step {number} reads step {input}"),
                _ => {}
            }
        }
        if let Target::Split(inputs) = &step.target {
            assert!(inputs.iter().all(|input| *input < number), "step {number} is split by steps {inputs:?}");
        }
    }
}
