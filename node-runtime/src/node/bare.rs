//! A node that only negotiates, so that one process can hold thousands. It has the real stream, checks, shelf and
//! status, and no thread, backbone or task: an applet that passes is in force at once, as in a cluster of one.

use std::sync::Arc;

use rcode_ariel::NodeId;
use rcode_files::durable;
use rcode_proto::v1;
use tokio::sync::{mpsc, watch};

use super::{NodeError, Options, charter::Charter};
use crate::{
    backbone::Input,
    clock::Clock,
    history::Recorder,
    member::Member,
    negotiation::{Dialer, Negotiator},
    problems::Problems,
    shelf::{Disk, Job},
    status::Reporter,
    tallies::Tallies,
    task::Incarnation,
};

/// For benchmarks; it may change in any release. Gives the stream of a node of this `cluster`, and its work of
/// verifying and saving, which blocks. The stream shows each applet file to `received` before any work on it.
pub fn bare_node<R: Fn(&[u8]) + Send + Sync + 'static>(
    options: &Options,
    cluster: String,
    received: R,
) -> Result<(impl Future<Output = ()> + Send + use<R>, impl Future<Output = ()> + Send + use<R>), NodeError> {
    let Charter { fixed, terms, access, .. } = Charter::read(options)?;
    durable::create_folder(&options.data)?;
    let (problems, clock) = (Problems::default(), Clock::start());
    let (mut disk, standing) = Disk::open(&options.data, Arc::clone(&terms), problems.clone());
    // They are as few as at any shelf.
    let (post, mut jobs) = mpsc::unbounded_channel();
    let shelf = disk.shelf(move |job| {
        if let Job::Examine(file, _) = &job {
            received(file);
        }
        drop(post.send(job));
    });
    let mut member = Member::new(NodeId(options.id), Incarnation(fastrand::u64(..)), terms, standing, clock.now());
    let history = Recorder::start(&options.data, v1::Incident::default(), clock, problems.clone())?.history();
    let identity = v1::NodeStatus { app: fixed.app, cluster, ..Default::default() };
    let reporter = Reporter { identity, problems: problems.clone(), history: history.clone() };
    let (status, tallies) =
        (watch::Sender::new(reporter.own(&member, clock.now())), watch::Sender::<Tallies>::default());
    let approach = watch::Sender::new(Arc::new(access.approach(&member)));
    let ((inputs, mut assigned), (answers, answered)) = (mpsc::channel(1), mpsc::channel(16));
    let negotiator = Negotiator {
        approach: approach.subscribe(),
        status: status.subscribe(),
        tallies: tallies.subscribe(),
        history,
        clock,
        shelf: shelf.clone(),
        inputs,
        answers: answered,
        problems,
        dialer: Dialer::default(),
    };
    let work = async move {
        let _kept_open = (approach, tallies);
        loop {
            tokio::select! {
                Some(job) = jobs.recv() => disk.work(job),
                Some(Input::Assigned(applet, site)) = assigned.recv() => {
                    let (digest, Member { standing, terms, .. }) = (applet.id.digest, &mut member);
                    let outcome = applet.recheck(terms).and_then(|applet| {
                        standing.floors.admits(&site, &applet.id, &terms.trust)?;
                        standing.accept(applet, site, standing.generation + 1);
                        shelf.save(standing.clone());
                        Ok(())
                    });
                    status.send_replace(reporter.own(&member, clock.now()));
                    let answers = answers.clone();
                    shelf.confirm(move |saved| drop(answers.try_send((digest, outcome.and(saved)))));
                }
                else => return,
            }
        }
    };
    Ok((negotiator.run(), work))
}
