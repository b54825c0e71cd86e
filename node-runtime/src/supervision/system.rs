//! The calls on processes and signals that have no safe form.
#![allow(unsafe_code, reason = "fork, signal masks and code between fork and exec")]

use std::{
    fs::File,
    io,
    mem::MaybeUninit,
    os::{fd::FromRawFd, unix::process::CommandExt},
    process::Command,
};

use rustix::process::{
    Resource, Rlimit, Signal, getppid, getrlimit, set_parent_process_death_signal, setrlimit, setsid,
};

fn signal_set(fill: bool) -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: both functions initialise the whole set, and cannot fail on a valid pointer.
    unsafe {
        if fill {
            libc::sigfillset(set.as_mut_ptr())
        } else {
            libc::sigemptyset(set.as_mut_ptr())
        };
        set.assume_init()
    }
}

fn set_disposition(signal: libc::c_int, disposition: libc::sighandler_t) {
    // SAFETY: the dispositions used here, default and ignore, run no code of ours.
    unsafe { libc::signal(signal, disposition) };
}

fn set_mask(set: &libc::sigset_t) {
    // SAFETY: the set is valid, and the old one is not asked for.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, set, std::ptr::null_mut()) };
}

/// Makes this process deaf to every signal that can be blocked, and has the kernel reap its children.
///
/// A service manager that signals all of a unit's processes must not end the keepers before their tasks.
pub(super) fn become_nursery() {
    set_mask(&signal_set(true));
    set_disposition(libc::SIGCHLD, libc::SIG_IGN);
}

/// Forks. Returns true in the child, whose standard input is closed. This process must have one thread.
pub(super) fn fork_keeper() -> io::Result<bool> {
    // SAFETY: the nursery never starts a thread, so the child has every lock and allocation in a sound state.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => rustix::stdio::dup2_stdin(File::open("/dev/null")?).map(|()| true).map_err(Into::into),
        _ => Ok(false),
    }
}

/// A file that becomes readable when a child of this process ends. SIGCHLD must be blocked.
pub(super) fn child_events() -> io::Result<File> {
    set_disposition(libc::SIGCHLD, libc::SIG_DFL);
    let mut set = signal_set(false);
    // SAFETY: the set is valid; and a descriptor that `signalfd` returns is new, so the file is its only owner.
    unsafe {
        libc::sigaddset(&mut set, libc::SIGCHLD);
        match libc::signalfd(-1, &set, libc::SFD_NONBLOCK | libc::SFD_CLOEXEC) {
            -1 => Err(io::Error::last_os_error()),
            descriptor => Ok(File::from_raw_fd(descriptor)),
        }
    }
}

/// Has `command` start in a session of its own, with signals and limits as a program expects, and die with its keeper.
pub(super) fn as_task(command: &mut Command, open_files: Option<u64>) {
    let (keeper, nothing) = (rustix::process::getpid(), signal_set(false));
    let limit = Rlimit { current: open_files, ..getrlimit(Resource::Nofile) };
    let prepare = move || {
        setsid()?;
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() != Some(keeper) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        setrlimit(Resource::Nofile, limit)?;
        // What a shell ignores for a job in the background would otherwise be ignored by every task.
        [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM]
            .into_iter()
            .for_each(|signal| set_disposition(signal, libc::SIG_DFL));
        set_mask(&nothing);
        Ok(())
    };
    // SAFETY: between fork and exec, `prepare` only makes system calls. It neither allocates nor locks.
    unsafe { command.pre_exec(prepare) };
}

/// A child that has ended, left unreaped; an error if this process has no children at all.
pub(super) fn ended_child() -> io::Result<Option<rustix::process::Pid>> {
    let mut info = MaybeUninit::<libc::siginfo_t>::zeroed();
    // SAFETY: the pointer is valid, and a zeroed `siginfo_t` is too; `waitid` leaves its pid 0 if no child has ended.
    unsafe {
        if libc::waitid(libc::P_ALL, 0, info.as_mut_ptr(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) == -1 {
            return Err(io::Error::last_os_error());
        }
        Ok(rustix::process::Pid::from_raw(info.assume_init().si_pid()))
    }
}
