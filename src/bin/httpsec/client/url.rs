//! URLs as people type them, and as redirects give them.

use std::ffi::OsStr;
use std::io::IsTerminal;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use tower::ServiceExt;
use tower_httpsec::crypto_url::resolve_location;
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::HttpsyUrl;
use zeroize::Zeroizing;

use crate::client::{AnyClient, is_httpsy};
use crate::{login, redirect};

/// A user and a password, for HTTP's Basic authentication.
#[derive(Clone)]
pub(crate) struct Login(HeaderValue);

impl Login {
    fn new(user: &[u8], password: &[u8]) -> Self {
        let encoded = BASE64_STANDARD.encode(&*Zeroizing::new([user, b":", password].concat()));
        let mut header =
            HeaderValue::try_from(format!("Basic {encoded}")).expect("base64 is valid");
        header.set_sensitive(true);
        Self(header)
    }

    /// `USER:PASSWORD`, or `USER` and then a prompt.
    pub(crate) fn from_option(text: &str) -> Result<Self> {
        if let Some((user, password)) = text.split_once(':') {
            return Ok(Self::new(user.as_bytes(), password.as_bytes()));
        }
        ensure!(
            std::io::stdin().is_terminal(),
            "-u needs USER:PASSWORD, or a terminal to ask on"
        );
        let password = Zeroizing::new(rpassword::prompt_password(format!(
            "Password for {text}: "
        ))?);
        Ok(Self::new(text.as_bytes(), password.as_bytes()))
    }

    /// Takes `user:password@` out of a URL, before any message can show it.
    pub(crate) fn take_from(url: &str) -> (String, Option<Self>) {
        let is_scheme = |scheme: &str| !scheme.contains(['/', '?', '#', '@', '[']);
        let start = url
            .find("://")
            .filter(|at| is_scheme(&url[..*at]))
            .map_or(0, |at| at + 3);
        let authority = url[start..]
            .split(['/', '?', '#'])
            .next()
            .unwrap_or_default();
        let Some(login) = login::of(authority) else {
            return (url.into(), None);
        };
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let [user, password] =
            [user, password].map(|text| Vec::from_iter(percent_decode_str(text)));
        (
            [&url[..start], &url[start + login.len() + 1..]].concat(),
            Some(Self::new(&user, &password)),
        )
    }

    /// Sends it with each of `client`'s requests to the origin of `home`, and with no other.
    pub(crate) fn at(self, home: &Uri, client: AnyClient) -> AnyClient {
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

/// The parser of an option that cannot send `user:password@`. Any other refusal would have clap
/// print the value.
#[derive(Clone)]
pub(crate) struct NoLogin<P>(pub(crate) P);

impl<P: TypedValueParser> TypedValueParser for NoLogin<P> {
    type Value = P::Value;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<P::Value, clap::Error> {
        if !has_login(&value.to_string_lossy()) {
            return self.0.parse_ref(command, arg, value);
        }
        let option = arg.and_then(clap::Arg::get_long).unwrap_or_default();
        let message =
            format!("--{option} cannot send a user name or password; take them out of its URL\n");
        Err(clap::Error::raw(ErrorKind::ValueValidation, message).with_cmd(command))
    }
}

fn has_login(text: &str) -> bool {
    if text
        .split_once("://")
        .is_some_and(|(scheme, _)| !scheme.contains('/'))
    {
        return login::hide(text) != text;
    }
    // A path, unless it is a URL that lacks its scheme.
    let login = text.split_once('@').map_or("", |(login, _)| login);
    login.contains(':') && !login.contains(['/', '\\']) && !login.starts_with("unix:")
}

/// Whom a URL leads to.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Origin(String);

impl Origin {
    pub(crate) fn of(url: &Uri) -> Self {
        // Locators are only hints.
        if let Ok(url) = HttpsyUrl::try_from(url) {
            return Self(url.key_id().to_string());
        }
        let (scheme, host) = (
            url.scheme_str().unwrap_or_default(),
            url.host().unwrap_or_default(),
        );
        let port = url
            .port_u16()
            .unwrap_or(if scheme == "https" { 443 } else { 80 });
        Self(format!("{scheme}://{host}:{port}").to_ascii_lowercase())
    }
}

/// Where a response to `url` redirects, if it does.
pub(crate) fn redirect_of<B>(url: &Uri, response: &Response<B>) -> Result<Option<Uri>> {
    // Unlike the library, the command also follows a 300 that names a `Location`.
    let status = response.status();
    let is_redirect = redirect::is_redirect(status) || status == StatusCode::MULTIPLE_CHOICES;
    let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
        return Ok(None);
    };
    if let Some(httpsy) = location
        .to_str()
        .ok()
        .and_then(|text| text.parse::<HttpsyUrl>().ok())
    {
        return Ok(Some(httpsy.into()));
    }
    let next = resolve_location(url, location).context("the redirect cannot be followed")?;
    let is_web = matches!(next.scheme_str(), Some("http" | "https")) || is_httpsy(&next);
    ensure!(
        is_web,
        "the redirect to {} is not to an http, https or httpsy URL",
        login::hide(&next.to_string())
    );
    Ok(Some(Login::take_from(&next.to_string()).0.parse()?))
}

/// A URL's path, as it is written.
pub(crate) fn path(url: &str) -> &str {
    let url = url.split(['?', '#']).next().unwrap_or_default();
    let Some((_, rest)) = url.split_once("://") else {
        return url;
    };
    rest.find('/').map_or("", |start| &rest[start..])
}

/// The last segment of a URL's path, as it is written.
pub(crate) fn file_name(url: &str) -> &str {
    path(url).rsplit(['/', '\\']).next().unwrap_or_default()
}
