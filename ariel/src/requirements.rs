//! Whether a cluster has what a program requires.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use crate::{Feature, NodeId, Program, TaskId, config::Declaration, wording::list};

/// What a cluster has, as one of its nodes offers it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cluster {
    /// Its nodes.
    pub nodes: BTreeSet<NodeId>,
    /// Its tasks, each with its host.
    pub tasks: BTreeMap<TaskId, NodeId>,
    /// The names of those tasks that have one.
    pub task_names: BTreeMap<TaskId, String>,
    /// The hooks that `CALL` may run.
    pub hooks: BTreeSet<u32>,
    /// The metrics that a vote may use, besides those that are built in.
    pub metrics: BTreeSet<String>,
    /// The names of the [`Feature`]s that the node honours.
    pub features: BTreeSet<String>,
}

/// Why a cluster cannot run a program.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Misfit(Vec<String>);

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("; "))
    }
}

impl std::error::Error for Misfit {}

impl Program {
    /// Whether `cluster` has all that the program names, and agrees with all that it declares.
    pub fn fits(&self, cluster: &Cluster) -> Result<(), Misfit> {
        let needs = &self.needs;
        let mut reasons = Vec::new();
        let mut lacks = |what: &str, missing: Option<String>| {
            reasons.extend(missing.map(|missing| format!("it needs {what}{missing}, which the cluster file lacks")));
        };
        lacks("", list(needs.tasks.difference(&needs.tools).filter(|task| !cluster.tasks.contains_key(task))));
        lacks("", list(needs.nodes.difference(&cluster.nodes)));
        lacks("hook ", list(needs.hooks.difference(&cluster.hooks)));
        lacks("metric ", list(needs.metrics.difference(&cluster.metrics)));
        reasons.extend(needs.hosts.iter().find_map(|(task, node)| {
            let host = cluster.tasks.get(task).filter(|host| *host != node)?;
            Some(format!("it puts {task} on {node}, and the cluster file puts it on {host}"))
        }));
        reasons.extend(self.check_task_names(&cluster.task_names).err().map(|misfit| misfit.to_string()));
        reasons.extend(self.declarations().iter().find_map(|declaration| match declaration {
            Declaration::Redundant(it) if it.is_group() && cluster.tasks.contains_key(&it.id) => {
                Some(format!("it makes {} a redundant task, and the cluster file has a task of that number", it.id))
            }
            _ => None,
        }));
        let mut hosted = BTreeMap::<NodeId, usize>::new();
        cluster.tasks.values().for_each(|host| *hosted.entry(*host).or_default() += 1);
        reasons.extend(self.declarations().iter().find_map(|declaration| match *declaration {
            Declaration::NodeCount(count) if count as usize != cluster.nodes.len() => {
                Some(format!("it says NPROCS = {count}, and the cluster file has {} nodes", cluster.nodes.len()))
            }
            _ => None,
        }));
        reasons.extend(self.declarations().iter().find_map(|declaration| match *declaration {
            Declaration::TaskCount { node, count } => {
                let hosted = hosted.get(&node).copied().unwrap_or_default();
                (hosted > count as usize)
                    .then(|| format!("it says {declaration}, and the cluster file puts {hosted} there"))
            }
            _ => None,
        }));
        let unknown = needs.features.iter().filter(|feature| !cluster.features.contains(feature.name()));
        if unknown.clone().any(|feature| *feature == Feature::Injection) {
            reasons.push("it uses INJECT, which needs `allow_injection = true` in the cluster file".to_owned());
        }
        reasons.extend(
            list(unknown.filter(|feature| **feature != Feature::Injection).map(|feature| feature.construct()))
                .map(|features| format!("it uses {features}, which this node does not support")),
        );
        let tasks = cluster.tasks.len() + needs.tools.len();
        reasons.extend(self.bound_in(tasks, cluster.nodes.len()).err().map(|error| format!("in this cluster {error}")));
        if reasons.is_empty() { Ok(()) } else { Err(Misfit(reasons)) }
    }

    /// The part of [`Self::fits`] that compares names: a task that is named both here and in `names` has one name.
    pub fn check_task_names(&self, names: &BTreeMap<TaskId, String>) -> Result<(), Misfit> {
        for declaration in self.declarations() {
            if let Declaration::Task { id, name: Some(declared), .. } = declaration
                && let Some(given) = names.get(id).filter(|given| *given != declared)
            {
                let reason = format!("it calls {id} {declared:?}, and the cluster file calls it {given:?}");
                return Err(Misfit(vec![reason]));
            }
        }
        Ok(())
    }

    /// What it requires of a cluster, as pairs of a heading and a list, for people to read.
    pub fn requirements(&self) -> Vec<(&'static str, Vec<String>)> {
        fn all(items: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
            items.into_iter().map(|item| item.to_string()).collect()
        }
        let needs = &self.needs;
        vec![
            ("tasks", all(needs.tasks.difference(&needs.tools))),
            ("nodes", all(&needs.nodes)),
            ("hooks", all(&needs.hooks)),
            ("metrics", all(&needs.metrics)),
            ("features", all(needs.features.iter().map(|feature| feature.name()))),
        ]
    }
}
