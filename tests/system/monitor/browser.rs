//! Headless Chromium, through WebDriver.

use serde_json::{Value, json};

use super::agent;
use crate::harness::{Daemon, Site, wait_for, wait_until};

pub(super) const TAB: &str = "\u{e004}";
pub(super) const ENTER: &str = "\u{e007}";

pub(super) struct Browser {
    session: String,
    _driver: Daemon,
}

impl Browser {
    pub(super) fn open(site: &Site, url: &str) -> Self {
        let driver = site.spawn("driver", &mut site.program("chromedriver", &["--port=0"]));
        let port = wait_for("chromedriver listens", || {
            Some(site.read("driver.log").split_once("started successfully on port ")?.1.split_once('.')?.0.to_owned())
        });
        let mut arguments = Vec::from(
            [
                "headless",
                "disable-gpu",
                "disable-quic",
                "no-first-run",
                "disable-background-networking",
                "disable-component-update",
                "disable-sync",
                "no-proxy-server",
            ]
            .map(|flag| format!("--{flag}")),
        );
        arguments.push(format!("--user-data-dir={}", site.path("profile").display()));
        arguments.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".to_owned()));
        let wanted = json!({"goog:chromeOptions": {"args": arguments}, "goog:loggingPrefs": {"browser": "ALL"}, "acceptInsecureCerts": true});
        let mut browser = Self { session: format!("http://127.0.0.1:{port}/session"), _driver: driver };
        let opened = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());
        browser.resize(1280, 900);
        browser.go(url);
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let mut response = agent().post(format!("{}{path}", self.session)).send_json(body).unwrap();
        let value = response.body_mut().with_config().limit(64 << 20).read_json::<Value>().unwrap()["value"].take();
        assert!(response.status().is_success(), "{path}: {value}");
        value
    }

    fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": parameters}))
    }

    pub(super) fn go(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    pub(super) fn resize(&self, width: u32, height: u32) {
        let metrics = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500});
        self.devtools("Emulation.setDeviceMetricsOverride", metrics);
    }

    pub(super) fn without_colour(&self) {
        self.devtools("Emulation.setEmulatedVisionDeficiency", json!({"type": "achromatopsia"}));
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub(super) fn value(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// What a reader sees in the elements that `selector` finds.
    pub(super) fn text(&self, selector: &str) -> String {
        let all = format!("[...document.querySelectorAll({})].filter(it => it.checkVisibility())", json!(selector));
        self.value(&format!("{all}.map(it => it.innerText).join('\\n')")).as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub(super) fn await_text(&self, selector: &str, text: &str) {
        wait_until(&format!("{selector} shows `{text}`"), || self.text(selector).contains(text));
    }

    /// Types, into whatever has the focus.
    pub(super) fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        self.post("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": Vec::from_iter(strokes)}]}));
    }

    /// Goes to the link or button with these `words` by the Tab key alone, and presses Enter.
    #[track_caller]
    pub(super) fn choose(&self, words: &str) {
        wait_until(&format!("the focus reaches `{words}`"), || {
            self.press(TAB);
            self.value("document.activeElement.matches('a, button') && document.activeElement.innerText")
                .as_str()
                .is_some_and(|it| it.contains(words))
        });
        self.press(ENTER);
    }

    /// Errors of scripts, and whatever the content policy has blocked. Failed requests are the tests' own doing.
    pub(super) fn complaints(&self) -> Vec<Value> {
        let log = self.post("/se/log", json!({"type": "browser"}));
        log.as_array()
            .unwrap()
            .iter()
            .filter(|it| it["level"] == "SEVERE" && it["source"] != "network")
            .cloned()
            .collect()
    }

    /// Checks that nothing sticks out at the side, and saves a picture in the folder `RCODE_SCREENSHOTS`, if that is set.
    #[track_caller]
    pub(super) fn look(&self, name: &str) {
        assert_eq!(
            self.value("document.documentElement.scrollWidth <= document.documentElement.clientWidth"),
            true,
            "{name}"
        );
        if let Some(folder) = std::env::var_os("RCODE_SCREENSHOTS") {
            use base64::Engine;
            let picture = self.devtools("Page.captureScreenshot", json!({}))["data"].take();
            let picture = base64::prelude::BASE64_STANDARD.decode(picture.as_str().unwrap()).unwrap();
            std::fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), picture).unwrap();
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = agent().delete(&self.session).call();
    }
}
