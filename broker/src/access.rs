//! Who may call what, and how often.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tonic::{Request, Status, service::Interceptor};

use crate::{
    catalog::{
        Act,
        audit::Kind,
        tokens::{self, Role},
    },
    hub::Hub,
    locks::lock,
};

const MAX_WHY_BYTES: usize = 1024;

/// Allows a `rate` each second, and two seconds' worth at once.
pub(crate) struct Pace {
    /// When all that was allowed so far is paid for.
    paid: Instant,
    interval: Duration,
}

impl Pace {
    const BURST: Duration = Duration::from_secs(2);

    pub(crate) fn new(rate: u32, now: Instant) -> Self {
        Self { paid: now, interval: Duration::from_secs(1) / rate.max(1) }
    }

    /// Allows one more, or says when it could.
    pub(crate) fn take(&mut self, now: Instant) -> Result<(), Instant> {
        let paid = self.paid.max(now) + self.interval;
        if paid > now + Self::BURST {
            return Err(paid - Self::BURST);
        }
        self.paid = paid;
        Ok(())
    }
}

/// Whose token a call has. The [`Gate`] puts it among the request's extensions.
#[derive(Debug, Clone)]
pub(crate) struct Caller {
    pub(crate) name: String,
    /// That name, and where it calls from.
    pub(crate) who: String,
    pub(crate) role: Role,
    /// The hash of its secret.
    pub(crate) secret: String,
}

impl Caller {
    pub(crate) fn of<T>(request: &Request<T>) -> Result<&Self, Status> {
        request.extensions().get().ok_or_else(|| Status::internal("this call has passed no gate"))
    }

    /// An admin may do all that others may.
    pub(crate) fn require(&self, needed: &[Role]) -> Result<(), Status> {
        if self.role == Role::Admin || needed.contains(&self.role) {
            return Ok(());
        }
        let article = if self.role == Role::Node { "the" } else { "a" };
        // A gate lets a sensor through for one method only.
        let roles = needed.iter().filter(|role| **role != Role::Sensor || needed.len() == 1);
        let roles: Vec<_> = roles.chain([&Role::Admin]).map(|role| role.name()).collect();
        Err(Status::permission_denied(format!(
            "that is {article} {} token, and this call takes one with the role {}, such as admin.token in the broker's data folder",
            self.role.name(),
            roles.join(" or ")
        )))
    }

    pub(crate) fn act(&self, why: &str) -> Result<Act, Status> {
        if why.len() > MAX_WHY_BYTES {
            return Err(Status::invalid_argument(format!(
                "the reason is too long; the limit is {MAX_WHY_BYTES} bytes"
            )));
        }
        Ok(Act { who: self.who.clone(), why: if why.is_empty() { "by hand" } else { why }.to_owned() })
    }
}

impl Hub {
    /// Puts a refused `call` in the audit log.
    pub(crate) fn refused(&self, who: &str, call: &str, environment: &str, status: &Status) {
        let why = status.message()[..status.message().floor_char_boundary(MAX_WHY_BYTES)].to_owned();
        let environment = Some(environment).filter(|name| rcode_proto::check_name(name).is_ok()).unwrap_or_default();
        self.note(Act { who: who.to_owned(), why }.entry(Kind::Refusal, environment, format!("{call} is refused")));
    }
}

/// Lets through the calls whose token is valid, and has one of the roles that a service is for.
#[derive(Clone)]
pub(crate) struct Gate {
    hub: Arc<Hub>,
    roles: &'static [Role],
    /// Calls each second for each token.
    rate: Option<u32>,
    paces: Arc<Mutex<HashMap<String, Pace>>>,
}

impl Gate {
    pub(crate) fn new(hub: Arc<Hub>, roles: &'static [Role], rate: Option<u32>) -> Self {
        Self { hub, roles, rate, paces: Arc::default() }
    }

    /// Puts a refusal in the audit log.
    pub(crate) fn admit(&self, authorization: Option<&str>, from: Option<SocketAddr>) -> Result<Caller, Status> {
        let from = from.map(|address| format!(" from {}", address.ip())).unwrap_or_default();
        let mut who = format!("a stranger{from}");
        self.identify(authorization, &from, &mut who).inspect_err(|status| self.hub.refused(&who, "a call", "", status))
    }

    /// Names the caller in `who` as far as it gets.
    fn identify(&self, authorization: Option<&str>, from: &str, who: &mut String) -> Result<Caller, Status> {
        let secret = rcode_web::http::bearer(authorization)
            .ok_or_else(|| Status::unauthenticated("this call needs a token, as `authorization: Bearer TOKEN`"))?;
        // Looking up a hash tells nothing of a secret by how long it takes.
        let (secret, state) = (tokens::hash(secret), self.hub.state.read());
        let known = state.secrets.get(&secret).and_then(|known| Some((known, Role::parse(&known.token.role)?)));
        let (known, role) = known.ok_or_else(|| {
            Status::unauthenticated(
                "the broker does not know that token; take the one for your role from its data folder, \
                 or if it replaces another broker, import that one's backup",
            )
        })?;
        let name = &known.token.name;
        *who = format!("{name}{from}");
        if !known.is_valid() {
            return Err(Status::unauthenticated(format!(
                "that secret of token {name} was rotated or revoked; get the new one"
            )));
        }
        let caller = Caller { name: name.clone(), who: who.clone(), role, secret };
        caller.require(self.roles)?;
        let Some(rate) = self.rate else { return Ok(caller) };
        let (mut paces, now) = (lock(&self.paces), Instant::now());
        paces.retain(|_, pace| pace.paid > now);
        if paces.entry(name.clone()).or_insert_with(|| Pace::new(rate, now)).take(now).is_err() {
            let advice = "slow down, or raise the broker's --rate";
            return Err(Status::resource_exhausted(format!("token {name} is past {rate} calls a second; {advice}")));
        }
        Ok(caller)
    }
}

impl Interceptor for Gate {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let authorization = request.metadata().get("authorization").and_then(|value| value.to_str().ok());
        let caller = self.admit(authorization, request.remote_addr())?;
        request.extensions_mut().insert(caller);
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pace_allows_a_burst_and_then_its_rate() {
        let now = Instant::now();
        let mut pace = Pace::new(10, now);
        let mut allowed = |at| (0..100).filter(|_| pace.take(now + Duration::from_millis(at)).is_ok()).count();
        assert_eq!([0, 50, 100, 1100, 60_000].map(&mut allowed), [20, 0, 1, 10, 20]);
    }
}
