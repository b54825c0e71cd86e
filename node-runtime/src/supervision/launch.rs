//! Starting a run from a keeper, with all that can be prepared made beforehand.
//!
//! `std::process::Command` forks when it has to set anything up. That copies the keeper's page tables only for `exec` to
//! throw them away, which takes longer than the rest of a restart. Here the child borrows the keeper's memory instead.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::{CString, OsStr, OsString},
    io,
    os::{fd::BorrowedFd, unix::ffi::OsStrExt},
};

use rustix::process::Pid;

use super::{
    leftovers::{MARK, set_limit_mark},
    program::{NOT_INHERITED, Program, Variables},
    system::{self, GroupKiller, Image, PidVariable, Stack},
};

/// A program in the form that the kernel takes.
pub(super) struct Launcher {
    /// The first is the program's path.
    arguments: Vec<CString>,
    env: Vec<CString>,
    /// The variables that the cluster file sets.
    configured: BTreeSet<String>,
    folder: CString,
    open_files: Option<u64>,
    stack: Stack,
}

fn text(parts: &[&OsStr]) -> io::Result<CString> {
    Ok(CString::new(Vec::from_iter(parts.iter().map(|part| part.as_bytes())).join(&b'='))?)
}

impl Launcher {
    pub(super) fn new(program: &Program, open_files: Option<u64>) -> io::Result<Self> {
        if let Some(mark) = program.env.get(MARK) {
            set_limit_mark(mark);
        }
        let mut env = BTreeMap::<OsString, OsString>::from_iter(std::env::vars_os());
        env.retain(|name, _| NOT_INHERITED.iter().all(|own| name != own));
        env.extend(program.env.iter().map(|(name, value)| (name.into(), value.into())));
        // Empty, it would be an error to a program that reads it.
        env.retain(|name, value| name != "WATCHDOG_PID" || !value.is_empty());
        let arguments = [program.path.as_os_str()].into_iter().chain(program.arguments.iter().map(OsStr::new));
        Ok(Self {
            arguments: arguments.map(|argument| text(&[argument])).collect::<io::Result<_>>()?,
            env: env.iter().map(|(name, value)| text(&[name, value])).collect::<io::Result<_>>()?,
            configured: program.env.keys().cloned().collect(),
            folder: text(&[program.folder.as_os_str()])?,
            open_files,
            stack: Stack::for_arguments(program.arguments.len()),
        })
    }

    /// Starts it with the run's own `variables`, and `standard` as its input, output and errors.
    pub(super) fn launch(
        &mut self,
        variables: &Variables,
        standard: [BorrowedFd<'_>; 3],
        group_killer: &GroupKiller,
    ) -> io::Result<Pid> {
        let own = variables.texts.iter().map(|(name, value)| text(&[name.as_ref(), value.as_ref()]));
        let own = own.collect::<io::Result<Vec<_>>>()?;
        let is_replaced = |entry: &CString| {
            let after = |name: &String| entry.as_bytes().strip_prefix(name.as_bytes());
            variables.texts.iter().any(|(name, _)| after(name).is_some_and(|rest| rest.starts_with(b"=")))
        };
        let env = self.env.iter().filter(|entry| !is_replaced(entry)).chain(&own);
        let pids = variables.own_pid.iter().filter(|name| !self.configured.contains(*name));
        let env = (env, pids.map(|name| PidVariable::new(name)).collect());
        let image = Image::new(&self.arguments, env, &self.folder, standard, self.open_files, group_killer);
        system::spawn_task(image, &mut self.stack)
    }
}
