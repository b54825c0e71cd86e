//! The subcommands.

mod broker;
mod call;
mod check;
mod compile;
mod init;
mod inspect;
mod keygen;
mod node;
mod profile;
mod publish;
mod simulate;
mod status;
mod task;
mod verify;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run the whole story on loopback, check it, and clean up
    Demo(crate::demo::Args),
    /// Write a working starter: keys, secret, cluster file, applets and a policy
    Init(init::Args),
    /// Make a key pair for signing applets
    Keygen(keygen::Args),
    /// Show what is wrong with scripts, applets, policies or cluster files
    Check(check::Args),
    /// Compile a script to an unsigned applet
    Compile(compile::Args),
    /// Show what an applet holds and requires
    Inspect(inspect::Args),
    /// Show what a script does on a list of events
    Simulate(simulate::Args),
    /// Try a script on every order of a few faults
    Verify(verify::Args),
    /// Sign a script or an applet, and add it to the broker's library
    Publish(publish::Args),
    /// Run a broker
    Broker(broker::Args),
    /// Run a node, and its tasks
    Node(node::Args),
    /// Choose an environment's profile
    #[command(subcommand)]
    Profile(profile::Command),
    /// Show what each node runs, and why
    Status(status::Args),
    /// Ask an N-version task, or another redundant one, and print the voted answer
    Call(call::Args),
    /// From inside a task: heartbeats, errors, messages, memory and barriers
    #[command(subcommand)]
    Task(task::Command),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        use crate::signals::block_on;
        match self {
            Self::Demo(args) => args.run(),
            Self::Init(args) => args.run(),
            Self::Keygen(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Compile(args) => args.run(),
            Self::Inspect(args) => block_on(args.run()),
            Self::Simulate(args) => args.run(),
            Self::Verify(args) => args.run(),
            Self::Publish(args) => block_on(args.run()),
            Self::Broker(args) => args.run(),
            Self::Node(args) => block_on(args.run()),
            Self::Profile(command) => block_on(command.run()),
            Self::Status(args) => block_on(args.run()),
            Self::Call(args) => block_on(args.run()),
            Self::Task(command) => command.run(),
        }
    }
}
