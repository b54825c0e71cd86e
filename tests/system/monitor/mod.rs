//! The monitor, metrics and logs.

mod browser;
mod http;
mod logs;
mod page;

use crate::harness::Site;

impl Site {
    /// Where the tests have the broker serve HTTP. No node has this address.
    fn http(&self) -> String {
        self.addresses[6].to_string()
    }

    fn start_monitor(&mut self) {
        self.start_broker_with(&["--http", &self.http()]);
    }

    fn token(&self, role: &str) -> String {
        self.read(&format!("broker/{role}.token")).trim().to_owned()
    }
}

fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
}

/// The status and the body.
pub(crate) fn get(address: &str, path: &str, token: &str) -> (u16, String) {
    let mut request = agent().get(format!("http://{address}{path}"));
    if !token.is_empty() {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    request.call().map_or((0, String::new()), |mut it| (it.status().as_u16(), it.body_mut().read_to_string().unwrap()))
}
