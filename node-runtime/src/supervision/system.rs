//! The calls on processes and signals that have no safe form.
#![allow(unsafe_code, reason = "fork, signal masks and code between fork and exec")]

use std::{
    convert::Infallible,
    ffi::{CStr, CString, c_char, c_int, c_void},
    fs::File,
    io,
    mem::MaybeUninit,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    process::Command,
    time::Duration,
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
    process::{
        Pid, Resource, Rlimit, Signal, chdir, getpid, getppid, getrlimit, set_parent_process_death_signal, setrlimit,
        setsid,
    },
    stdio::{dup2_stderr, dup2_stdin, dup2_stdout},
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

fn set_disposition(signal: c_int, disposition: libc::sighandler_t) {
    // SAFETY: the dispositions used here, default and ignore, run no code of ours.
    unsafe { libc::signal(signal, disposition) };
}

fn set_mask(set: &libc::sigset_t) {
    // SAFETY: the set is valid, and the old one is not asked for.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, set, std::ptr::null_mut()) };
}

/// Stops the timers that a launcher may have left running, which would end a daemon. Call it before [`reset_signals`].
#[doc(hidden)]
pub fn cancel_timers() {
    for timer in [libc::ITIMER_REAL, libc::ITIMER_VIRTUAL, libc::ITIMER_PROF] {
        // SAFETY: zeroes are a valid value, which turns the timer off; the old one is not asked for.
        unsafe { libc::setitimer(timer, &std::mem::zeroed(), std::ptr::null_mut()) };
    }
    // To ignore a signal discards it if it is pending, as it is if a timer has run out while it was blocked.
    for signal in [libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF] {
        set_disposition(signal, libc::SIG_IGN);
        set_disposition(signal, libc::SIG_DFL);
    }
}

/// Undoes what a launcher may have left that would make this process deaf: blocked signals, and an ignored SIGCHLD.
///
/// Call it before any thread is started.
#[doc(hidden)]
pub fn reset_signals() {
    set_disposition(libc::SIGCHLD, libc::SIG_DFL);
    set_mask(&signal_set(false));
}

/// Ignored signals outlast `exec`. It is fit to run between fork and exec.
fn reset_dispositions() {
    let (last, default) = (libc::SIGRTMAX(), [0u64; 8]);
    for signal in 1..=last {
        // SAFETY: zeroes are the default action on every architecture, and no action is longer. The C library's own
        // call would refuse the two signals that it reserves, which its `posix_spawn` leaves ignored.
        unsafe { libc::syscall(libc::SYS_rt_sigaction, signal, default.as_ptr(), 0usize, (last as usize + 1) / 8) };
    }
}

/// Has every descriptor but the standard three closed at `exec`. It is fit to run between fork and exec.
fn close_others_at_exec(open_files: Option<u64>) {
    // SAFETY: these calls only set a flag on descriptors.
    unsafe {
        // Kernels before 5.11 cannot do it at once.
        if libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) != 0 {
            for descriptor in 3..open_files.unwrap_or(u64::MAX).min(1 << 16) {
                libc::fcntl(descriptor as c_int, libc::F_SETFD, libc::FD_CLOEXEC);
            }
        }
    }
}

/// Makes this process deaf to every signal that can be blocked, and clean for the programs that descend from it.
///
/// A service manager that signals all of a unit's processes must not end the keepers before their tasks.
pub(super) fn become_nursery() {
    set_mask(&signal_set(true));
    reset_dispositions();
    close_others_at_exec(getrlimit(Resource::Nofile).current);
}

/// Forks. Returns true in the child, whose standard input is closed. This process must have one thread.
pub(super) fn fork_keeper() -> io::Result<bool> {
    // SAFETY: the nursery never starts a thread, so the child has every lock and allocation in a sound state.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => dup2_stdin(File::open("/dev/null")?).map(|()| true).map_err(Into::into),
        _ => Ok(false),
    }
}

/// A file that becomes readable when a child ends. After a fork, each process hears of its own children by it.
pub(super) struct ChildEvents(OwnedFd);

impl ChildEvents {
    /// SIGCHLD must be blocked.
    pub(super) fn new() -> io::Result<Self> {
        let mut set = signal_set(false);
        // SAFETY: the set is valid; and a descriptor that `signalfd` returns is new, so this is its only owner.
        unsafe {
            libc::sigaddset(&mut set, libc::SIGCHLD);
            match libc::signalfd(-1, &set, libc::SFD_NONBLOCK | libc::SFD_CLOEXEC) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(Self(OwnedFd::from_raw_fd(descriptor))),
            }
        }
    }

    /// Returns whether it has become readable within `limit`.
    pub(super) fn wait(&self, limit: Duration) -> bool {
        poll(&mut [PollFd::new(self, PollFlags::IN)], Some(&Timespec::try_from(limit).unwrap_or_default())) != Ok(0)
    }

    pub(super) fn drain(&self) {
        // At most one SIGCHLD is ever pending.
        let _ = rustix::io::read(self, &mut [0; 128]);
    }
}

impl AsFd for ChildEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Has the kernel kill a process group when this is closed, also by the death of the process that holds it.
///
/// It is a pair of sockets. Whichever end is closed first, the other tells its owner of that, and by SIGKILL. The
/// kernel knows an owner by more than its number, so a later group with that number is safe.
pub(super) struct GroupKiller([UnixStream; 2]);

impl GroupKiller {
    pub(super) fn new() -> io::Result<Self> {
        const F_SETSIG: c_int = 10;
        let killer = Self(UnixStream::pair()?.into());
        killer.control(F_SETSIG, libc::SIGKILL)?;
        killer.control(libc::F_SETFL, libc::O_ASYNC)?;
        Ok(killer)
    }

    /// It is fit to run between fork and exec.
    fn control(&self, command: c_int, argument: c_int) -> rustix::io::Result<()> {
        // SAFETY: the descriptors are open, and each command that is used here takes a number.
        let has_failed = self.0.iter().any(|end| unsafe { libc::fcntl(end.as_raw_fd(), command, argument) } == -1);
        if has_failed { Err(last_error()) } else { Ok(()) }
    }
}

fn last_error() -> Errno {
    Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::INVAL)
}

fn file_limit(open_files: Option<u64>) -> Rlimit {
    Rlimit { current: open_files, ..getrlimit(Resource::Nofile) }
}

/// Has `command` start with signals, descriptors and limits as a program expects them.
pub(super) fn start_clean(command: &mut Command, open_files: Option<u64>) {
    let (own, limit) = (getrlimit(Resource::Nofile).current, file_limit(open_files));
    let clean = move || {
        reset_dispositions();
        set_mask(&signal_set(false));
        close_others_at_exec(own);
        Ok(setrlimit(Resource::Nofile, limit)?)
    };
    // SAFETY: it only makes system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(clean) };
}

/// Reaps a child of this very thread, if one has ended.
pub(super) fn reap_child_of_thread() -> bool {
    // SAFETY: the status is not asked for.
    unsafe { libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG | libc::__WNOTHREAD) > 0 }
}

/// What a child runs on until it is the program. Only the pages that it uses take memory.
pub(super) struct Stack(Box<[MaybeUninit<u128>]>);

impl Stack {
    /// `execvp` puts a path on it, and for a script without `#!` a copy of the pointers to the arguments.
    pub(super) fn for_arguments(count: usize) -> Self {
        Self(Box::new_uninit_slice((128 << 10) / size_of::<u128>() + count))
    }
}

/// A variable whose value is the child's own pid, which only the child can fill in.
pub(super) struct PidVariable(Vec<u8>);

impl PidVariable {
    /// For the longest pid, and the end of the string.
    const ROOM: usize = 11;

    pub(super) fn new(name: &str) -> Self {
        Self([name.as_bytes(), b"=", &[0; Self::ROOM]].concat())
    }

    fn fill(&mut self, pid: u32) {
        let (start, digits) = (self.0.len() - Self::ROOM, pid.checked_ilog10().unwrap_or(0) + 1);
        for (place, power) in self.0[start..].iter_mut().zip((0..digits).rev()) {
            *place = b'0' + (pid / 10u32.pow(power) % 10) as u8;
        }
    }
}

/// All that the child needs, since it may not allocate.
pub(super) struct Image<'a> {
    /// Each ends with a null pointer; the others are to strings that live for `'a`.
    arguments: Vec<*const c_char>,
    /// It begins with a place for each of the `pid_variables`.
    env: Vec<*const c_char>,
    pid_variables: Vec<PidVariable>,
    folder: &'a CStr,
    /// None is below 3, since the keeper has its own standard files.
    standard: [BorrowedFd<'a>; 3],
    group_killer: &'a GroupKiller,
    parent: Pid,
    limit: Rlimit,
    /// Where the child leaves why it has not become the program.
    failure: Option<Errno>,
}

impl<'a> Image<'a> {
    /// The first of the `arguments` is the program, which is looked for on the `PATH` of `env`.
    pub(super) fn new(
        arguments: &'a [CString],
        (env, pid_variables): (impl IntoIterator<Item = &'a CString>, Vec<PidVariable>),
        folder: &'a CStr,
        standard: [BorrowedFd<'a>; 3],
        open_files: Option<u64>,
        group_killer: &'a GroupKiller,
    ) -> Self {
        fn pointers<'a>(places: usize, strings: impl IntoIterator<Item = &'a CString>) -> Vec<*const c_char> {
            let strings = strings.into_iter().map(|string| string.as_ptr());
            std::iter::repeat_n(std::ptr::null(), places).chain(strings).chain([std::ptr::null()]).collect()
        }
        assert!(!arguments.is_empty(), "a program has a path");
        let (arguments, env) = (pointers(0, arguments), pointers(pid_variables.len(), env));
        let (parent, limit) = (getpid(), file_limit(open_files));
        Self { arguments, env, pid_variables, folder, standard, group_killer, parent, limit, failure: None }
    }

    /// Returns only if it fails. The nursery has reset all else that a program would inherit.
    fn exec(&mut self) -> rustix::io::Result<Infallible> {
        let pid = setsid()?.as_raw_nonzero().get();
        self.group_killer.control(libc::F_SETOWN, -pid)?;
        // Until `exec`, this process holds the group killer open itself.
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() != Some(self.parent) {
            return Err(Errno::PIPE);
        }
        let [input, output, errors] = self.standard;
        dup2_stdin(input).and_then(|()| dup2_stdout(output)).and_then(|()| dup2_stderr(errors))?;
        chdir(self.folder)?;
        setrlimit(Resource::Nofile, self.limit)?;
        for (variable, place) in self.pid_variables.iter_mut().zip(&mut self.env) {
            variable.fill(pid.unsigned_abs());
            *place = variable.0.as_ptr().cast();
        }
        set_mask(&signal_set(false));
        // SAFETY: both lists are as `execvp` wants them, and it uses no heap. `spawn_task` puts `environ` back.
        unsafe {
            environ = self.env.as_ptr();
            libc::execvp(self.arguments[0], self.arguments.as_ptr());
        }
        Err(last_error())
    }
}

unsafe extern "C" {
    static mut environ: *const *const c_char;
}

/// Starts a task's run, as `posix_spawn` would if it could tie a child to its parent. This process must be a keeper.
pub(super) fn spawn_task(mut image: Image<'_>, stack: &mut Stack) -> io::Result<Pid> {
    extern "C" fn child(image: *mut c_void) -> c_int {
        // SAFETY: this is the `image` below, whose owner sleeps until the child has called exec or ended.
        let image = unsafe { &mut *image.cast::<Image<'_>>() };
        image.failure = image.exec().err();
        127
    }
    let (top, flags) = (stack.0.as_mut_ptr_range().end.cast(), libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
    // SAFETY: a keeper has one thread, which sleeps while the child uses its memory, on a stack of its own. The child
    // changes only the image, `errno` and `environ`. A keeper has no handler for any signal.
    let pid = unsafe {
        let own = environ;
        let pid = libc::clone(child, top, flags, (&raw mut image).cast());
        environ = own;
        pid
    };
    let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error)?;
    image.failure.map_or(Ok(pid), |error| Err(error.into()))
}

/// A child that has ended, left unreaped; an error if this process has no children at all.
pub(super) fn ended_child() -> io::Result<Option<Pid>> {
    let mut info = MaybeUninit::<libc::siginfo_t>::zeroed();
    // SAFETY: the pointer is valid, and a zeroed `siginfo_t` is too; `waitid` leaves its pid 0 if no child has ended.
    unsafe {
        if libc::waitid(libc::P_ALL, 0, info.as_mut_ptr(), libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) == -1 {
            return Err(io::Error::last_os_error());
        }
        Ok(Pid::from_raw(info.assume_init().si_pid()))
    }
}
