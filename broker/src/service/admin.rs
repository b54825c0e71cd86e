//! The operators' methods: each checks its caller and its arguments, and leaves the work to the catalog.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use rcode_proto::{
    check_name,
    v1::{self, admin_server::Admin},
};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{PAGE_BYTES, Replies, Reply, Service, page_size};
use crate::{
    access::Caller,
    catalog::{Catalog, MAX_BACKUP_BYTES, tokens::Role, trials::check_terms},
    census::DERIVED,
    locks::lock,
    pilot::REGATHERING,
    policy::{MAX_DELAY, check_reading_name},
    trial::{Share, Verdict},
};

const READ: &[Role] = &[Role::Read];
const ADMIN: &[Role] = &[];
const PART_BYTES: usize = 1 << 20;
/// The longest pause within an import.
const PART_TIMEOUT: Duration = Duration::from_secs(60);

fn named(name: &str) -> Result<(), Status> {
    check_name(name).map_err(Status::invalid_argument)
}

fn duration(ms: u64, what: &str) -> Result<Duration, Status> {
    let too_long = || Status::invalid_argument(format!("the {what} must be a year or less"));
    Some(Duration::from_millis(ms)).filter(|time| *time <= MAX_DELAY).ok_or_else(too_long)
}

impl Service {
    /// Does the `work` of a `call` for a caller with one of the `roles`, and puts a refusal in the audit log. A reading
    /// call that fails has refused nothing, unless it is for its token.
    async fn serve<R, T, F: Future<Output = Result<T, Status>>>(
        &self,
        (call, roles, environment): (&str, &[Role], &str),
        request: Request<R>,
        work: impl FnOnce(R, Caller) -> F,
    ) -> Reply<T> {
        let caller = Caller::of(&request)?.clone();
        let who = caller.who.clone();
        let outcome = match caller.require(roles) {
            Ok(()) => work(request.into_inner(), caller).await,
            Err(status) => Err(status),
        };
        if let Some(status) = outcome.as_ref().err().filter(|it| roles != READ || it.code() == Code::PermissionDenied) {
            self.hub.refused(&who, call, environment, status);
        }
        outcome.map(Response::new)
    }

    /// Runs `work` on a catalog that has all that any broker has acknowledged.
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Catalog) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        self.hub.with_catalog(|catalog| catalog.catch_up(true).and_then(|()| work(catalog))).await
    }

    /// Waits until the mirror has all that any broker has acknowledged.
    async fn catch_up(&self) -> Result<(), Status> {
        self.read(|_| Ok(())).await
    }

    fn count_nodes(&self, applets: &mut [v1::AppletInfo]) {
        let (live, mut counts) = (self.hub.live(), HashMap::<_, u32>::new());
        let running = live.census.connected("").filter_map(|entry| entry.seen.status.applet.as_ref());
        running.for_each(|applet| *counts.entry(applet).or_default() += 1);
        applets
            .iter_mut()
            .for_each(|info| info.nodes = info.applet.as_ref().and_then(|it| counts.get(it)).map_or(0, |it| *it));
    }

    /// What the library knows of each of these `applets`.
    pub(crate) async fn describe(&self, applets: Vec<v1::AppletRef>) -> Result<Vec<v1::AppletInfo>, Status> {
        let mut infos = self.read(move |catalog| catalog.describe_each(&applets)).await?;
        self.count_nodes(&mut infos);
        Ok(infos)
    }

    fn open_trial(&self, name: &str) -> Result<v1::Trial, Status> {
        let none = || Status::failed_precondition(format!("{name} is not on trial; `rcode trial list` shows what is"));
        Ok(self.pilot.assess(self.hub.state.read().open_trial(name).ok_or_else(none)?).0)
    }

    fn begin_backup(&self) -> Result<OwnedSemaphorePermit, Status> {
        let busy = |_| Status::resource_exhausted("another export or import is under way; try again after it");
        Arc::clone(&self.backups).try_acquire_owned().map_err(busy)
    }
}

#[tonic::async_trait]
impl Admin for Service {
    async fn publish(&self, request: Request<v1::PublishRequest>) -> Reply<v1::PublishResponse> {
        self.serve(("a publish", ADMIN, ""), request, |request, caller| async move {
            let act = caller.act(&request.why)?;
            self.hub.with_catalog(move |catalog| catalog.publish(request.file, &act)).await
        })
        .await
    }

    async fn get_applet(&self, request: Request<v1::GetAppletRequest>) -> Reply<v1::GetAppletResponse> {
        self.serve(("a look at an applet", READ, ""), request, |request, _| async move {
            let (info, file) = self.read(move |catalog| catalog.find(&request.name, request.version)).await?;
            let (mut infos, file) = ([info], if request.without_file { Default::default() } else { file });
            self.count_nodes(&mut infos);
            let [info] = infos;
            Ok(v1::GetAppletResponse { applet: info.applet.clone(), file, info: Some(info) })
        })
        .await
    }

    async fn list_applets(&self, request: Request<v1::ListAppletsRequest>) -> Reply<v1::ListAppletsResponse> {
        self.serve(("a listing of applets", READ, ""), request, |request, _| async move {
            let size = page_size(request.page_size);
            let mut page =
                self.read(move |catalog| catalog.list_applets(&request.name, &request.page_token, size)).await?;
            self.count_nodes(&mut page.applets);
            Ok(page)
        })
        .await
    }

    async fn next_version(&self, request: Request<v1::NextVersionRequest>) -> Reply<v1::NextVersionResponse> {
        self.serve(("a look at the next version", READ, ""), request, |request, _| async move {
            named(&request.name)?;
            let regathered = *lock(&self.regathered);
            if regathered > Instant::now() {
                tokio::time::sleep_until(regathered.into()).await;
            }
            let accepted = self.hub.live().census.accepted(&request.name);
            let version = self.read(move |catalog| catalog.next_version(&request.name, &accepted)).await?;
            Ok(v1::NextVersionResponse { version })
        })
        .await
    }

    async fn start_trial(&self, request: Request<v1::StartTrialRequest>) -> Reply<v1::StartTrialResponse> {
        self.serve(("a trial", ADMIN, ""), request, |request, caller| async move {
            let (act, terms, hub) =
                (caller.act(&request.why)?, request.terms.clone().unwrap_or_default(), Arc::clone(&self.hub));
            check_terms(&terms)?;
            let draw = move |candidate: &v1::AppletRef, baseline: &v1::AppletRef| {
                let live = hub.live();
                let users =
                    live.census.connected("").filter(|entry| entry.seen.pick.assigned.as_ref() == Some(baseline));
                Share::of(candidate.digest.clone(), &terms, users.map(|entry| &*entry.seen.status))
            };
            let candidate = self.hub.with_catalog(move |catalog| catalog.start_trial(request, draw, &act)).await?;
            Ok(v1::StartTrialResponse { trial: Some(self.open_trial(&candidate.name)?) })
        })
        .await
    }

    async fn end_trial(&self, request: Request<v1::EndTrialRequest>) -> Reply<v1::EndTrialResponse> {
        self.serve(("the end of a trial", ADMIN, ""), request, |request, caller| async move {
            named(&request.name)?;
            self.catch_up().await?;
            let (act, judged) = (caller.act(&request.why)?, self.open_trial(&request.name)?);
            let verdict = if request.promote { Verdict::Promoted } else { Verdict::Withdrawn };
            let trial = self.hub.with_catalog(move |catalog| catalog.end_trial(&judged, verdict, &act)).await?;
            Ok(v1::EndTrialResponse { trial: Some(trial) })
        })
        .await
    }

    async fn list_trials(&self, request: Request<v1::ListTrialsRequest>) -> Reply<v1::ListTrialsResponse> {
        self.serve(("a listing of trials", READ, ""), request, |request, _| async move {
            self.catch_up().await?;
            let (state, size) = (self.hub.state.read(), page_size(request.page_size));
            let (page, next_page_token) = state
                .trials
                .page(&request.page_token, size, |it| request.name.is_empty() || it.candidate().name == request.name);
            let trials = page.into_iter().map(|trial| self.pilot.assess(trial).0).collect();
            Ok(v1::ListTrialsResponse { trials, next_page_token })
        })
        .await
    }

    async fn switch_profile(&self, request: Request<v1::SwitchProfileRequest>) -> Reply<v1::SwitchProfileResponse> {
        let name = &request.get_ref().environment.clone();
        self.serve(("a switch", ADMIN, name), request, |request, caller| async move {
            let act = caller.act(&request.why)?;
            self.policies.clone().reached().await;
            self.hub
                .with_catalog(move |catalog| catalog.pin(&request.environment, request.profile.as_deref(), &act))
                .await?;
            Ok(v1::SwitchProfileResponse { environment: self.environment(name).ok() })
        })
        .await
    }

    async fn await_profile(&self, request: Request<v1::AwaitProfileRequest>) -> Reply<v1::AwaitProfileResponse> {
        self.serve(("a wait", READ, ""), request, |request, _| async move {
            Ok(v1::AwaitProfileResponse { nodes: self.wait(&request).await? })
        })
        .await
    }

    async fn set_reading(&self, request: Request<v1::SetReadingRequest>) -> Reply<v1::SetReadingResponse> {
        let environment = &request.get_ref().environment.clone();
        self.serve(("a reading", &[Role::Sensor], environment), request, |request, _| async move {
            let (name, ttl) =
                (request.name.clone(), Some(duration(request.ttl_ms, "ttl")?).filter(|ttl| !ttl.is_zero()));
            check_reading_name(&name).map_err(Status::invalid_argument)?;
            if DERIVED.contains(&name.as_str()) {
                return Err(Status::invalid_argument(format!(
                    "the broker derives `{name}` itself; choose another name"
                )));
            }
            if !request.value.is_finite() {
                return Err(Status::invalid_argument("a reading is a finite number"));
            }
            self.policies.clone().reached().await;
            self.hub
                .with_catalog(move |catalog| {
                    catalog.set_reading(&request.environment, &request.name, request.value, ttl)
                })
                .await?;
            // The reading is stored, so a switch that fails now is tried again.
            let _ = self.pilot.steer(Some(environment)).await;
            let used = self.hub.state.read().policy(environment)?.readings().any(|used| used == name);
            Ok(v1::SetReadingResponse { environment: self.environment(environment).ok(), used })
        })
        .await
    }

    async fn get_status(&self, request: Request<v1::GetStatusRequest>) -> Reply<v1::GetStatusResponse> {
        self.serve(("a look at status", READ, ""), request, |request, _| async move { self.status(&request).await })
            .await
    }

    async fn list_incidents(&self, request: Request<v1::ListIncidentsRequest>) -> Reply<v1::ListIncidentsResponse> {
        self.serve(
            ("a listing of incidents", READ, ""),
            request,
            |request, _| async move { self.incidents(&request).await },
        )
        .await
    }

    async fn issue_token(&self, request: Request<v1::IssueTokenRequest>) -> Reply<v1::IssueTokenResponse> {
        self.serve(("a new token", ADMIN, ""), request, |request, caller| async move {
            named(&request.name).and(duration(request.grace_ms, "grace"))?;
            let (act, data) = (caller.act(&request.why)?, self.data.clone());
            let secret = self.hub.with_catalog(move |catalog| catalog.issue_token(&request, &data, &act)).await?;
            Ok(v1::IssueTokenResponse { secret })
        })
        .await
    }

    async fn revoke_token(&self, request: Request<v1::RevokeTokenRequest>) -> Reply<v1::RevokeTokenResponse> {
        self.serve(("a revocation", ADMIN, ""), request, |request, caller| async move {
            let act = named(&request.name).and(caller.act(&request.why))?;
            self.hub.with_catalog(move |catalog| catalog.revoke_token(&request.name, &act)).await?;
            Ok(v1::RevokeTokenResponse {})
        })
        .await
    }

    async fn list_tokens(&self, request: Request<v1::ListTokensRequest>) -> Reply<v1::ListTokensResponse> {
        self.serve(("a listing of tokens", READ, ""), request, |request, _| async move {
            self.catch_up().await?;
            let state = self.hub.state.read();
            let (page, next_page_token) =
                state.secrets.page(&request.page_token, page_size(request.page_size), |it| it.is_valid());
            Ok(v1::ListTokensResponse {
                tokens: page.into_iter().map(|it| it.token.clone()).collect(),
                next_page_token,
            })
        })
        .await
    }

    async fn list_audit(&self, request: Request<v1::ListAuditRequest>) -> Reply<v1::ListAuditResponse> {
        self.serve(("a look at the audit log", READ, ""), request, |request, _| async move {
            self.hub.write_notes().await;
            self.read(move |catalog| catalog.list_audit(&request, page_size(request.page_size), PAGE_BYTES)).await
        })
        .await
    }

    type ExportStream = Replies<v1::BackupPart>;

    async fn export(&self, request: Request<v1::ExportRequest>) -> Reply<Self::ExportStream> {
        self.serve(("an export", ADMIN, ""), request, |_, caller| async move {
            let (act, turn) = (caller.act("")?, self.begin_backup()?);
            self.hub.write_notes().await;
            let file = self.hub.with_catalog(move |catalog| catalog.export(&act)).await?;
            let parts = (0..file.len()).step_by(PART_BYTES).map(move |start| {
                let _until_the_last_is_sent = &turn;
                Ok(v1::BackupPart { bytes: file.slice(start..file.len().min(start + PART_BYTES)) })
            });
            Ok(Box::pin(tokio_stream::iter(parts)) as Self::ExportStream)
        })
        .await
    }

    async fn import(&self, request: Request<Streaming<v1::BackupPart>>) -> Reply<v1::ImportResponse> {
        self.serve(("an import", ADMIN, ""), request, |mut parts, caller| async move {
            let (act, _turn, mut file) = (caller.act("")?, self.begin_backup()?, Vec::new());
            let stalled = |_| Status::deadline_exceeded("the rest of the backup did not come");
            while let Some(part) = tokio::time::timeout(PART_TIMEOUT, parts.message()).await.map_err(stalled)?? {
                if file.len() + part.bytes.len() > MAX_BACKUP_BYTES {
                    return Err(Status::resource_exhausted("that is above the 2 GiB that a backup holds"));
                }
                file.extend_from_slice(&part.bytes);
            }
            let imported = self.hub.with_catalog(move |catalog| catalog.import(&file.into(), &act)).await?;
            *lock(&self.regathered) = Instant::now() + REGATHERING;
            Ok(imported)
        })
        .await
    }
}
