//! The subcommands.

mod applet;
mod backup;
mod broker;
mod call;
mod check;
mod compile;
mod completions;
mod events;
mod explain;
mod init;
mod inject;
mod inspect;
mod keygen;
mod log;
mod man;
mod node;
mod profile;
mod publish;
mod reading;
mod reliability;
mod replay;
mod sign;
mod simulate;
mod status;
mod task;
mod token;
mod trial;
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
    /// Estimate the chance that scripts keep their service up for a mission
    Reliability(reliability::Args),
    /// Sign a script or an applet, and add it to the broker's library
    Publish(publish::Args),
    /// Sign an applet without a broker, or add a signature to one
    Sign(sign::Args),
    /// List, show, compare and roll back the applets in the broker's library
    #[command(subcommand)]
    Applet(applet::Command),
    /// Try a new version of an applet on a share of the clusters
    #[command(subcommand)]
    Trial(trial::Command),
    /// Run a broker
    Broker(broker::Args),
    /// Run a node, and its tasks
    Node(node::Args),
    /// Choose an environment's profile, or see why it has the one that it has
    #[command(subcommand)]
    Profile(profile::Command),
    /// Tell the broker how things are in an environment
    #[command(subcommand)]
    Reading(reading::Command),
    /// Show the audit log: who changed what, when and why
    Log(log::Args),
    /// List, make, rotate and revoke the broker's tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Write a backup of a running broker
    Export(backup::Export),
    /// Restore a backup into a running broker
    Import(backup::Import),
    /// Show what each node runs, and why
    Status(status::Args),
    /// List incidents: what failed, and what recovery did
    Events(events::Args),
    /// Show one incident: its trigger, the guards that held, and how each action ended
    Explain(explain::Args),
    /// Run recorded incidents under a script, and show where its actions would differ
    Replay(replay::Args),
    /// Crash, hang or falsify a task, hang a backbone, or drop a node, where the cluster file allows it
    #[command(subcommand)]
    Inject(inject::Command),
    /// Ask an N-version task, or another redundant one, and print the voted answer
    Call(call::Args),
    /// From inside a task: heartbeats, errors, messages, memory and barriers
    #[command(subcommand)]
    Task(task::Command),
    /// Print the completions for a shell
    Completions(completions::Args),
    /// Write the man pages into a folder
    Man(man::Args),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        use crate::runtime::block_on;
        match self {
            Self::Demo(args) => args.run(),
            Self::Init(args) => args.run(),
            Self::Keygen(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Compile(args) => args.run(),
            Self::Inspect(args) => block_on(args.run()),
            Self::Simulate(args) => args.run(),
            Self::Verify(args) => args.run(),
            Self::Reliability(args) => args.run(),
            Self::Publish(args) => block_on(args.run()),
            Self::Sign(args) => args.run(),
            Self::Applet(command) => block_on(command.run()),
            Self::Trial(command) => block_on(command.run()),
            Self::Reading(command) => block_on(command.run()),
            Self::Log(args) => block_on(args.run()),
            Self::Token(command) => block_on(command.run()),
            Self::Export(args) => block_on(args.run()),
            Self::Import(args) => block_on(args.run()),
            Self::Broker(args) => args.run(),
            Self::Node(args) => block_on(args.run()),
            Self::Profile(command) => block_on(command.run()),
            Self::Status(args) => block_on(args.run()),
            Self::Events(args) => block_on(args.run()),
            Self::Explain(args) => block_on(args.run()),
            Self::Replay(args) => block_on(args.run()),
            Self::Inject(command) => block_on(command.run()),
            Self::Call(args) => block_on(args.run()),
            Self::Task(command) => command.run(),
            Self::Completions(args) => args.run(),
            Self::Man(args) => args.run(),
        }
    }
}
