//! Status and incidents, and waiting for either to change.

use std::time::Duration;

use prost::Message;
use rcode_proto::v1;
use tokio::sync::SemaphorePermit;
use tonic::Status;

use super::{MAX_WAITS, PAGE_BYTES, Service};

const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const FOLLOW_WAIT: Duration = Duration::from_secs(10);
/// Status is wanted most when the store is in trouble, so it waits only this long for other brokers' last changes.
const CATCH_UP: Duration = Duration::from_secs(1);

impl Service {
    pub(super) fn environment(&self, name: &str) -> Result<v1::EnvironmentStatus, Status> {
        let state = self.hub.state.read();
        Ok(self.pilot.explain(&state, state.policy(name)?).0)
    }

    pub(super) async fn status(&self, request: &v1::GetStatusRequest) -> Result<v1::GetStatusResponse, Status> {
        let mut status = v1::GetStatusResponse::default();
        if request.page_token.is_empty() {
            let _ = tokio::time::timeout(CATCH_UP, self.hub.with_catalog(|catalog| catalog.catch_up(true))).await;
            status = self.overview(&request.environment)?;
        }
        let page = self.hub.live().census.page(request, PAGE_BYTES.saturating_sub(status.encoded_len()));
        (status.nodes, status.next_page_token) =
            page.ok_or_else(|| Status::invalid_argument("that page_token is not from this listing"))?;
        Ok(status)
    }

    /// All but the nodes, of one `environment` or with an empty one of all.
    pub(crate) fn overview(&self, environment: &str) -> Result<v1::GetStatusResponse, Status> {
        let (state, mut status) = (self.hub.state.read(), v1::GetStatusResponse::default());
        {
            let live = self.hub.live();
            let mut peers: Vec<_> = live.peers.values().collect();
            peers.sort_by_key(|peer| peer.seniority);
            status.brokers = peers.iter().map(|peer| peer.name.to_string()).collect();
            status.problems = live.all_problems();
        }
        let policies = match environment {
            "" => state.environments.values().collect(),
            one => vec![state.policy(one)?],
        };
        for (explained, problems) in policies.into_iter().map(|policy| self.pilot.explain(&state, policy)) {
            status.environments.push(explained);
            status.problems.extend(problems);
        }
        let open = state.trials.iter().map(|(_, trial)| trial).filter(|trial| {
            trial.is_open() && (environment.is_empty() || ["", environment].contains(&&*trial.terms().environment))
        });
        status.trials = open.map(|trial| self.pilot.assess(trial).0).collect();
        Ok(status)
    }

    pub(super) async fn incidents(
        &self,
        request: &v1::ListIncidentsRequest,
    ) -> Result<v1::ListIncidentsResponse, Status> {
        let deadline = tokio::time::Instant::now() + FOLLOW_WAIT;
        let _waiting = request.after.map(|_| self.begin_wait()).transpose()?;
        loop {
            let changed = self.hub.changed.notified();
            let page = self.hub.state.read().list_incidents(request)?;
            if request.after != Some(page.position) || tokio::time::timeout_at(deadline, changed).await.is_err() {
                return Ok(page);
            }
            self.hub.health.borrow().check()?;
        }
    }

    fn begin_wait(&self) -> Result<SemaphorePermit<'_>, Status> {
        let busy = |_| Status::resource_exhausted(format!("{MAX_WAITS} calls are waiting already; try again"));
        self.waits.try_acquire().map_err(busy)
    }

    pub(super) async fn wait(&self, request: &v1::AwaitProfileRequest) -> Result<Vec<v1::FleetNode>, Status> {
        let (v1::AwaitProfileRequest { environment, profile, timeout_ms }, hub) = (request, &self.hub);
        let _waiting = self.begin_wait()?;
        let deadline = tokio::time::Instant::now() + Duration::from_millis(*timeout_ms).min(LONGEST_WAIT);
        let revision = hub.with_catalog(|catalog| catalog.catch_up(true).map(|()| catalog.revision())).await?;
        loop {
            let changed = hub.changed.notified();
            hub.health.borrow().check()?;
            {
                let state = hub.state.read();
                let now = state.profile(state.policy(environment)?);
                if now != profile {
                    return Err(Status::aborted(format!("{environment} was switched to `{now}` meanwhile")));
                }
                let live = hub.live();
                let own = (&hub.name, live.revision);
                let others =
                    live.peers.iter().filter(|(process, _)| **process != 0).map(|(_, it)| (&it.name, it.revision));
                let behind = others.chain([own]).find(|(_, reached)| *reached < revision);
                let is_late = tokio::time::Instant::now() >= deadline;
                match behind {
                    Some((name, _)) if is_late => {
                        return Err(Status::deadline_exceeded(format!(
                            "broker {name} has not taken up the switch yet"
                        )));
                    }
                    None if is_late || live.census.is_settled(environment) => {
                        return Ok(live.census.connected(environment).map(|entry| entry.describe(false)).collect());
                    }
                    _ => {}
                }
            }
            let _ = tokio::time::timeout_at(deadline, changed).await;
        }
    }
}
