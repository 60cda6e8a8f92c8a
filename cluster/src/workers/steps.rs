//! What a request needs done next, given a topology. No I/O.

use std::cmp::Reverse;

use kintsugi_conf::{Error, Result, Settings, sqlstate};
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::{Endpoint, Membership, Partition, PartitionSet, ShardId, Topology};

use crate::moves::{Batch, Cargo};
use crate::tasks::Request;

pub enum Step {
    Enlist {
        name: String,
        url: Option<String>,
    },
    /// The only one that leaves no trace in the topology, and so the last of its task.
    AddStandby {
        shard: ShardId,
        url: Option<String>,
    },
    Move(Batch),
    Dismiss(ShardId),
}

/// Whether it makes sense to start the request under this topology.
pub fn check(request: &Request, settings: &Settings, topology: &Topology) -> Result<()> {
    match request {
        Request::AddStandby { shard, url } => {
            url.as_deref().map(Endpoint::external).transpose()?;
            active(shard, topology).map(drop)
        }
        Request::AddShard { name, url } => {
            url.as_deref().map(Endpoint::external).transpose()?;
            LocalServer::new(&settings.directory, name)?;
            let exists = || Error::new(sqlstate::DUPLICATE_OBJECT, format!("shard \"{name}\" already exists"));
            match topology.named(name).map(|member| member.membership) {
                None => Ok(()),
                Some(Membership::Leaving) => Err(exists().with_detail("It retires once its last reader is done.")),
                Some(_) => Err(exists()),
            }
        }
        Request::Move { partitions, shard } => {
            partition_set(partitions, topology)?;
            active(shard, topology).map(drop)
        }
        Request::Drain { shard } => active(shard, topology).and_then(|id| others(id, topology)).map(drop),
        _ => Ok(()),
    }
}

/// `None` once the topology is as the request wants it.
pub fn next_step(request: &Request, topology: &Topology) -> Result<Option<Step>> {
    let step = |source, target, cargo| Some(Step::Move(Batch { source, target, cargo }));
    Ok(match request {
        Request::AddStandby { shard, url } => {
            Some(Step::AddStandby { shard: active(shard, topology)?, url: url.clone() })
        }
        Request::AddShard { name, url } => match topology.named(name) {
            None => Some(Step::Enlist { name: name.clone(), url: url.clone() }),
            Some(member) if member.membership == Membership::Joining => {
                step(topology.home, member.id, Cargo::Reference)
            }
            Some(member) => return active(&member.name, topology).map(|_| None),
        },
        Request::Move { partitions, shard } => {
            let (wanted, target) = (partition_set(partitions, topology)?, active(shard, topology)?);
            wanted.iter().map(|id| topology.owner(id)).find(|owner| *owner != target).and_then(|source| {
                let batch = wanted.iter().filter(|id| topology.owner(*id) == source).collect();
                step(source, target, Cargo::Partitions(batch))
            })
        }
        Request::Rebalance => rebalance(topology).map(Step::Move),
        Request::Drain { shard } => match active(shard, topology) {
            Ok(source) => Some(drain(source, topology)?),
            Err(_) => None,
        },
        _ => None,
    })
}

fn rebalance(topology: &Topology) -> Option<Batch> {
    let mut loads = loads(&topology.active(), topology);
    // The fullest keep the odd partitions, which moves the fewest.
    loads.sort_by_key(|(load, id)| (Reverse(*load), *id));
    let total = topology.owners.len();
    let share = |place: usize| total / loads.len() + usize::from(place < total % loads.len());
    let mut balances = loads.iter().enumerate().map(|(place, (load, id))| (*id, *load, share(place)));
    let (source, load, share_of_source) = balances.clone().find(|(_, load, share)| load > share)?;
    let (target, has, wants) = balances.rfind(|(_, load, share)| load < share)?;
    let count = (load - share_of_source).min(wants - has);
    let cargo = Cargo::Partitions(topology.owned_by(source).iter().skip(load - count).collect());
    Some(Batch { source, target, cargo })
}

fn drain(source: ShardId, topology: &Topology) -> Result<Step> {
    let mut loads = loads(&others(source, topology)?, topology);
    loads.sort();
    let (owned, (had, target)) = (topology.owned_by(source), loads[0]);
    if owned.is_empty() {
        let batch = Batch { source, target, cargo: Cargo::Home };
        return Ok(if topology.home == source { Step::Move(batch) } else { Step::Dismiss(source) });
    }
    // Each partition goes to whichever shard is emptiest by then. This step takes those of the first.
    for _ in 0..owned.len() {
        loads.iter_mut().min().expect("there is another shard").0 += 1;
    }
    Ok(Step::Move(Batch { source, target, cargo: Cargo::Partitions(owned.iter().take(loads[0].0 - had).collect()) }))
}

fn loads(shards: &[ShardId], topology: &Topology) -> Vec<(usize, ShardId)> {
    shards.iter().map(|id| (topology.owned_by(*id).len(), *id)).collect()
}

fn others(shard: ShardId, topology: &Topology) -> Result<Vec<ShardId>> {
    let others: Vec<ShardId> = topology.active().into_iter().filter(|id| *id != shard).collect();
    if others.is_empty() {
        return Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot drain the only shard")
            .with_hint("Add another with kintsugi.add_shard first."));
    }
    Ok(others)
}

fn active(name: &str, topology: &Topology) -> Result<ShardId> {
    let state = |state| Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, format!("shard \"{name}\" {state}"));
    match topology.named(name) {
        Some(member) if member.membership == Membership::Active => Ok(member.id),
        Some(member) if member.membership == Membership::Joining => Err(state("is still being added")),
        Some(_) => Err(state("has been drained")),
        None => Err(Error::new(sqlstate::UNDEFINED_OBJECT, format!("shard \"{name}\" does not exist"))
            .with_hint("See kintsugi.shards.")),
    }
}

fn partition_set(ids: &[i32], topology: &Topology) -> Result<PartitionSet> {
    let partition = |id: &i32| {
        u16::try_from(*id).ok().filter(|id| *id < topology.partitions()).map(Partition).ok_or_else(|| {
            Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("partition {id} does not exist"))
                .with_detail(format!("Partitions are numbered from 0 to {}.", topology.partitions() - 1))
        })
    };
    ids.iter().map(partition).collect()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Runs a request to its end in batches of random size, and returns how many partitions moved.
    fn run(request: &Request, topology: &mut Topology, random: &mut StdRng) -> usize {
        let mut moved = 0;
        while let Some(step) = next_step(request, topology).unwrap() {
            match step {
                Step::Move(Batch { source, target, cargo: Cargo::Partitions(batch) }) => {
                    for partition in batch.iter().take(random.random_range(1..=batch.len())) {
                        assert_eq!(std::mem::replace(&mut topology.owners[usize::from(partition.0)], target), source);
                        moved += 1;
                    }
                }
                Step::Move(Batch { target, cargo: Cargo::Home, .. }) => topology.home = target,
                Step::Dismiss(id) => topology.members[usize::from(id.0) - 1].membership = Membership::Leaving,
                _ => panic!("a step that belongs to another request"),
            }
        }
        moved
    }

    fn spread(topology: &Topology) -> usize {
        let loads = loads(&topology.active(), topology);
        loads.iter().max().unwrap().0 - loads.iter().min().unwrap().0
    }

    #[test]
    fn rebalance_and_drain_even_out_and_move_as_little_as_they_can() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let (shards, partitions) = (random.random_range(2..7), random.random_range(7..60));
            let mut topology = Topology::initial(shards, partitions);
            let used = random.random_range(1..=shards);
            topology.owners.fill_with(|| ShardId(random.random_range(1..=used)));

            let (floor, odd) = (usize::from(partitions / shards), usize::from(partitions % shards));
            let before = loads(&topology.active(), &topology);
            let above: Vec<usize> = before.iter().filter(|(load, _)| *load > floor).map(|(n, _)| n - floor).collect();
            let least = above.iter().sum::<usize>() - odd.min(above.len());
            assert_eq!(run(&Request::Rebalance, &mut topology, &mut random), least, "seed {seed}");
            assert!(spread(&topology) <= 1, "seed {seed}");

            let owned = topology.owned_by(ShardId(1)).len();
            assert_eq!(run(&Request::Drain { shard: "s1".into() }, &mut topology, &mut random), owned, "seed {seed}");
            assert!(spread(&topology) <= 1 && !topology.active().contains(&ShardId(1)), "seed {seed}");
        }
    }
}
