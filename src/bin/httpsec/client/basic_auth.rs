//! HTTP's Basic authentication (RFC 7617), from `-u` or from a URL.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Request, Uri};
use percent_encoding::percent_decode_str;
use tower::ServiceExt;
use tower_httpsec::httpsec::Body;
use zeroize::Zeroizing;

use super::any::AnyClient;
use super::url::{Origin, split_login};

/// A user and a password, held as the value of an `Authorization` header.
#[derive(Clone)]
pub(crate) struct Login(HeaderValue);

impl Login {
    fn new(user: &[u8], password: &[u8]) -> Self {
        let credentials = Zeroizing::new([user, b":", password].concat());
        let encoded = BASE64_STANDARD.encode(&*credentials);
        let mut header =
            HeaderValue::try_from(format!("Basic {encoded}")).expect("base64 is valid");
        header.set_sensitive(true);
        Self(header)
    }

    /// Reads the value of `-u`. If that is `USER` and not `USER:PASSWORD`, it asks for the
    /// password.
    pub(crate) fn from_option(text: &str) -> Result<Self> {
        if let Some((user, password)) = text.split_once(':') {
            return Ok(Self::new(user.as_bytes(), password.as_bytes()));
        }
        ensure!(
            std::io::stdin().is_terminal(),
            "-u needs USER:PASSWORD, or a terminal to ask on"
        );
        let prompt = format!("Password for {text}: ");
        let password = Zeroizing::new(rpassword::prompt_password(prompt)?);
        Ok(Self::new(text.as_bytes(), password.as_bytes()))
    }

    /// Takes `user:password@` out of a URL, before any message can show it.
    pub(crate) fn take_from(url: &str) -> (String, Option<Self>) {
        let (url, login) = split_login(url);
        (url, login.map(Self::from_url))
    }

    /// Reads the percent-encoded `user` or `user:password` of a URL.
    fn from_url(login: &str) -> Self {
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let user = Vec::from_iter(percent_decode_str(user));
        let password = Vec::from_iter(percent_decode_str(password));
        Self::new(&user, &password)
    }

    /// Wraps `client` so that it sends this login to the origin of `home`, and to no other.
    pub(crate) fn send_to(self, home: &Uri, client: AnyClient) -> AnyClient {
        let home = Origin::of(home);
        AnyClient::new(client.map_request(move |mut request: Request<Body>| {
            if Origin::of(request.uri()) == home {
                request.headers_mut().insert(AUTHORIZATION, self.header());
            }
            request
        }))
    }

    pub(crate) fn header(&self) -> HeaderValue {
        self.0.clone()
    }
}
