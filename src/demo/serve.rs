//! `rcode demo --serve`: the demo's site in changing weather, for as long as someone cares to watch its monitor.

use std::time::{Duration, Instant};

use super::{BYSTANDER, all_run, site::Site};
use crate::terminal::say;

const TICK: Duration = Duration::from_secs(1);
/// From one storm to the next.
const WEATHER: Duration = Duration::from_secs(80);
/// Ticks between faults in a storm, and in a calm; and between losses of a node.
const FAULTS: (u64, u64) = (3, 9);
const LOSSES: u64 = 50;

pub(super) async fn serve(site: &mut Site) -> anyhow::Result<()> {
    site.start(include_str!("seesaw.ariel")).await?;
    site.await_cluster("all three run restart@1", |nodes| all_run(nodes, "restart")).await?;
    say(&format!(
        "A broker and three nodes are running. A sensor's reading rises and falls, and faults are injected.\n\n\
         The monitor is at {}#token={}\n\n\
         Commands reach it with:\n\n  {}\n\nCtrl-C stops it all, and removes its files.",
        site.monitor(),
        site.admin_token()?,
        site.exports()
    ))?;
    let (began, mut ticks) = (Instant::now(), tokio::time::interval(TICK));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    for tick in 1.. {
        ticks.tick().await;
        let angle = began.elapsed().div_duration_f64(WEATHER) * std::f64::consts::TAU;
        let emi = 0.55 + 0.35 * angle.sin() + 0.1 * (fastrand::f64() - 0.5);
        // Whoever watches may rotate the token, or kill a node, so these may fail.
        let _ = site.rcode(&["reading", "set", "plant", "emi", &format!("{emi:.2}")]).await;
        if tick % LOSSES == 0 {
            // Node 0 is the one that is asked.
            let _ = site
                .rcode(&["inject", "drop", &format!("N{}", fastrand::u8(1..3)), "--for", "8s", "--node", "node0"])
                .await;
        } else if tick % if emi > 0.7 { FAULTS.0 } else { FAULTS.1 } == 2 {
            let tasks =
                site.cluster().await.into_iter().flat_map(|node| node.tasks).filter(|task| task.state == "running");
            // The bystander fails seldom.
            let victims: Vec<_> =
                tasks.map(|task| task.id).filter(|id| *id != BYSTANDER || fastrand::u8(..3) == 0).collect();
            if let Some(victim) = fastrand::choice(victims) {
                let _ = site.rcode(&["inject", "crash", &format!("T{victim}"), "--node", "node0"]).await;
            }
        }
    }
    Ok(())
}
