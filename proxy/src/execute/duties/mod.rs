//! The duties that a statement's side effects call for. Each feature has a file here, and a line in [`of`].

mod keeping;
mod lookups;
mod marks;
mod requests;
mod roles;
mod settings;
mod watch;

use kintsugi_conf::Result;
use kintsugi_planner::{Command, Effects, Planned, SideEffect};

use self::keeping::KeepHome;
use self::lookups::Lookups;
use self::marks::Marks;
use self::requests::{Requests, Views};
pub use self::roles::changed_schema;
use self::settings::FollowSettings;
pub use self::watch::Watch;
use crate::query::statement::{Bound, Job};
use crate::sink::Sink;
use crate::transaction::{Duties, Transaction};

/// Does what is due before an admitted statement. The caller does what is due after it.
pub async fn begin(tx: &mut Transaction, sink: &mut dyn Sink, bound: &Bound, planned: &Planned) -> Result<Duties> {
    let duties = of(Job::new(tx, bound, planned));
    duties.before_statement(tx, sink).await?;
    Ok(duties)
}

/// Whether the node has work to do between the statement and its commit.
pub fn needs_block(effects: &Effects) -> bool {
    effects.side_effects.iter().any(|effect| !matches!(effect, SideEffect::LeavesState | SideEffect::ReadsCurrval))
}

fn of(job: Job<'_>) -> Duties {
    let mut duties = Duties::default();
    for effect in &job.planned.plan.effects.side_effects {
        match effect {
            SideEffect::LeavesState => {
                duties.add::<KeepHome>().only_to_listen = job.planned.plan.command == Command::Listen
            }
            SideEffect::ReadsCurrval => _ = duties.add::<Marks>(),
            SideEffect::Draws(name) => _ = duties.add::<Marks>().names.insert(name.clone()),
            SideEffect::DrawsFromAny => duties.add::<Marks>().any = true,
            SideEffect::Sets(name) => duties.add::<FollowSettings>().named(name.as_bytes()),
            SideEffect::SetsByParameter(index) => duties.add::<FollowSettings>().named_by_parameter(job, *index),
            SideEffect::SetsAny => {
                // A custom setting whose name is computed cannot be found, and must not reach another client.
                duties.add::<KeepHome>();
                duties.add::<FollowSettings>().any(job);
            }
            SideEffect::ReadsView(name) => duties.add::<Views>().names.push(name.clone()),
            SideEffect::MakesRequests => _ = duties.add::<Requests>(),
            SideEffect::ChangesLookups => _ = duties.add::<Lookups>(),
            SideEffect::SkipsAnyConflict => duties.add::<Lookups>().skips_any_conflict = true,
            SideEffect::Watched => {
                duties.add::<Watch>();
                duties.add::<FollowSettings>().of_unseen_code(job);
            }
        }
    }
    duties
}
