//! The parts of the cluster file that name something to run, or to probe.

use std::{
    collections::BTreeMap,
    path::{Component, Path, PathBuf},
    time::Duration,
};

use hyper::Uri;
use rcode_ariel::{NodeId, TaskId, config::metric};
use rcode_files::{FileError, settings::Settings};
use toml::Spanned;

use super::{
    placing::known_node,
    raw::{RawCommand, RawFile, RawMetric, RawProbe, RawTask, check_address, duration},
};
use crate::{deed::Power, layout::Layout, supervision::Program};

const HOOK_TIMEOUT: Duration = Duration::from_secs(10);
const METRIC_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub(crate) enum Probe {
    Command(Program),
    Tcp(String),
    Http(Uri),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Programs {
    pub(crate) tasks: BTreeMap<TaskId, Program>,
    pub(crate) probes: BTreeMap<TaskId, Probe>,
    /// The folders that retry blocks put back.
    pub(crate) states: BTreeMap<TaskId, PathBuf>,
    pub(crate) hooks: BTreeMap<u32, (Program, Duration)>,
    pub(crate) metrics: BTreeMap<String, (Program, Duration)>,
    pub(crate) powers: BTreeMap<(Power, NodeId), Program>,
}

impl Programs {
    /// Reads them, and notes in `layout` which there are.
    pub(super) fn read(
        file: Settings<'_>,
        raw: &RawFile,
        folder: &Path,
        layout: &mut Layout,
    ) -> Result<Self, FileError> {
        let mut programs = Self::default();
        raw.task.iter().try_for_each(|task| programs.add_task(file, task, folder))?;
        let limit = |timeout: &Option<Spanned<String>>, default| match (timeout, duration(file, timeout, default)?) {
            (Some(given), Duration::ZERO) => {
                Err(file.error(given.span(), "with no time it could never run; give it some"))
            }
            (_, limit) => Ok(limit),
        };
        for hook in &raw.hook {
            let (id, entry) =
                (*hook.id.get_ref(), (program(file, &hook.command, folder)?, limit(&hook.timeout, HOOK_TIMEOUT)?));
            if programs.hooks.insert(id, entry).is_some() {
                return Err(file.error(hook.id.span(), format_args!("two hooks have the id {id}; give each its own")));
            }
            layout.hooks.insert(id, hook.node.as_ref().map(|node| known_node(file, node, layout)).transpose()?);
        }
        for RawMetric { name, command, timeout } in &raw.metric {
            let entry = (program(file, command, folder)?, limit(timeout, METRIC_TIMEOUT)?);
            if metric::BUILT_IN.contains(&name.get_ref().as_str())
                || programs.metrics.insert(name.to_string(), entry).is_some()
            {
                return Err(
                    file.error(name.span(), format_args!("there is a metric `{name}` already; choose another name"))
                );
            }
        }
        for node in &raw.node {
            let id = NodeId(*node.id.get_ref());
            for (power, command) in
                [(Power::Reboot, &node.reboot), (Power::Shutdown, &node.shutdown), (Power::Boot, &node.boot)]
            {
                programs.powers.extend(
                    command.as_ref().map(|it| program(file, it, folder)).transpose()?.map(|it| ((power, id), it)),
                );
            }
        }
        layout.metrics.extend(programs.metrics.keys().cloned());
        layout.powers.extend(programs.powers.keys());
        Ok(programs)
    }

    fn add_task(&mut self, file: Settings<'_>, task: &RawTask, folder: &Path) -> Result<(), FileError> {
        let id = TaskId(*task.id.get_ref());
        let invalid = |name: &str, value: &str| name.is_empty() || name.contains(['=', '\0']) || value.contains('\0');
        if let Some((name, _)) = task.env.iter().find(|(name, value)| invalid(name.get_ref(), value)) {
            return Err(
                file.error(name.span(), "this cannot be an environment variable; write env = { NAME = \"value\" }")
            );
        }
        let as_the_task = |command| {
            let mut program = program(file, command, folder)?;
            program.env.extend(task.env.iter().map(|(name, value)| (name.to_string(), value.clone())));
            program.env.insert("RCODE_TASK_ID".to_owned(), id.0.to_string());
            program.folder = folder.join(task.cwd.clone().unwrap_or_default()).components().collect();
            Ok::<_, FileError>(program)
        };
        self.tasks.insert(id, as_the_task(&task.command)?);
        if let Some(probe) = &task.probe {
            let probe = match probe.get_ref() {
                RawProbe { command: Some(command), tcp: None, http: None } => Probe::Command(as_the_task(command)?),
                RawProbe { command: None, tcp: Some(address), http: None } => Probe::Tcp(check_address(file, address)?),
                RawProbe { command: None, tcp: None, http: Some(url) } => Probe::Http(http_url(file, url)?),
                _ => return Err(file.error(probe.span(), "a probe has one of `command`, `tcp` and `http`")),
            };
            self.probes.insert(id, probe);
        }
        if let Some(state) = &task.state {
            let path = normal(&folder.join(state.get_ref()));
            if normal(folder).starts_with(&path) {
                return Err(file.error(
                    state.span(),
                    "a retry would put this cluster file back too; name a folder of the task's own",
                ));
            }
            self.states.insert(id, path);
        }
        Ok(())
    }

    /// Keeps what node `me` needs, and gives its programs their variables.
    pub(crate) fn settle_on(&mut self, me: NodeId, layout: &Layout) {
        self.states.retain(|task, _| layout.host_of(*task) == Some(me));
        let probes =
            self.probes.values_mut().filter_map(|probe| if let Probe::Command(it) = probe { Some(it) } else { None });
        let timed = self.hooks.values_mut().chain(self.metrics.values_mut()).map(|(program, _)| program);
        // So that `rcode task` is found even if rcode is not installed.
        let own = std::env::current_exe().ok().and_then(|exe| Some(exe.parent()?.to_str()?.to_owned()));
        let inherited = std::env::var("PATH").ok();
        let path = inherited.zip(own).filter(|(path, own)| !own.contains(':') && path.split(':').all(|it| it != own));
        for ((_, node), program) in &mut self.powers {
            program.env.insert("RCODE_NODE_ID".to_owned(), node.0.to_string());
        }
        for program in self.tasks.values_mut().chain(probes).chain(timed) {
            if let Some((path, own)) = &path {
                program.env.entry("PATH".to_owned()).or_insert_with(|| format!("{path}:{own}"));
            }
            program.env.insert("RCODE_NODE_ID".to_owned(), me.0.to_string());
        }
    }

    /// The programs of the tasks on node `me`.
    pub(crate) fn hosted_on(&self, me: NodeId, layout: &Layout) -> BTreeMap<TaskId, Program> {
        let own = self.tasks.iter().filter(|(task, _)| layout.host_of(**task) == Some(me));
        own.map(|(task, program)| (*task, program.clone())).collect()
    }

    /// Refuses a state folder that holds, or is in, the node's data folder or another task's.
    pub(crate) fn check_states(&self, me: NodeId, layout: &Layout, data: &Path) -> Result<(), FileError> {
        let real = |path: &Path| {
            path.canonicalize().or_else(|_| std::path::absolute(path).map(|it| normal(&it))).unwrap_or_default()
        };
        let own = self.states.iter().filter(|(task, _)| layout.host_of(**task) == Some(me));
        let mut folders: Vec<_> = own.map(|(_, state)| real(state)).chain([real(data)]).collect();
        folders.sort();
        match folders.windows(2).find(|pair| pair[1].starts_with(&pair[0])) {
            Some([outer, inner]) => Err(FileError::new(
                inner,
                format_args!("it is in {}; keep each task's `state`, and the node's --data, apart", outer.display()),
            )),
            _ => Ok(()),
        }
    }
}

fn program(file: Settings<'_>, command: &RawCommand, folder: &Path) -> Result<Program, FileError> {
    let Some((path, arguments)) = command.get_ref().split_first().filter(|(path, _)| !path.is_empty()) else {
        return Err(file.error(command.span(), "the command is empty; write it as in [\"./worker\", \"--fast\"]"));
    };
    if command.get_ref().iter().any(|word| word.contains('\0')) {
        return Err(file.error(command.span(), "a command cannot hold a NUL character; remove it"));
    }
    Ok(Program {
        // As in a shell, a bare name is looked for on the PATH.
        path: if path.contains('/') { folder.join(path).components().collect() } else { path.into() },
        arguments: arguments.to_vec(),
        env: BTreeMap::new(),
        folder: folder.components().collect(),
    })
}

fn http_url(file: Settings<'_>, url: &Spanned<String>) -> Result<Uri, FileError> {
    let is_plain = |uri: &Uri| {
        let (host, port) = (uri.host().unwrap_or_default(), uri.port_u16().map(|port| format!(":{port}")));
        uri.scheme_str() == Some("http")
            && !host.is_empty()
            && uri.authority().is_some_and(|it| *it == format!("{host}{}", port.unwrap_or_default()))
    };
    url.get_ref().parse().ok().filter(is_plain).ok_or_else(|| {
        file.error(
            url.span(),
            "write a URL as in \"http://127.0.0.1:8080/health\"; for https or a password, use a `command` with curl",
        )
    })
}

/// `path` without `..`, going by its text.
fn normal(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut path, part| {
        if part == Component::ParentDir {
            path.pop();
        } else {
            path.push(part)
        }
        path
    })
}
