//! URLs as people type them, and as redirects give them.

use std::ffi::OsStr;

use anyhow::{Context, Result, ensure};
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use http::header::LOCATION;
use http::{Response, StatusCode, Uri};
use tower_httpsec::crypto_url::resolve_location;
use tower_httpsec::httpsy::HttpsyUrl;

use crate::{login, redirect};

/// Whether it claims to be. One that is malformed must fail, and never pass for an ordinary URL.
pub(crate) fn is_httpsy(url: &Uri) -> bool {
    let authority = url.authority().map_or("", |authority| authority.as_str());
    url.scheme_str() == Some("httpsy") || login::key_id_of(authority).is_some()
}

/// As curl, it takes a URL with no scheme for http.
pub(crate) fn parse_url(text: &str) -> Result<Uri> {
    let Some((scheme, rest)) = text.split_once("://") else {
        return parse_url(&format!("http://{text}"));
    };
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    if scheme.eq_ignore_ascii_case("httpsy") || login::key_id_of(authority).is_some() {
        return Ok(text.parse::<HttpsyUrl>()?.into());
    }
    text.parse()
        .with_context(|| format!("{} is not a URL", login::hide_in_malformed(text)))
}

/// Returns `url` without its login, and the login, which is still percent-encoded. The URL need not
/// be well-formed, and may lack its scheme.
pub(super) fn split_login(url: &str) -> (String, Option<&str>) {
    let authority_start = match url.split_once("://") {
        Some((scheme, _)) if !scheme.contains(['/', '?', '#', '@', '[']) => {
            scheme.len() + "://".len()
        }
        _ => 0,
    };
    let (before_authority, rest) = url.split_at(authority_start);
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();

    let Some(login) = login::of(authority) else {
        return (url.into(), None);
    };
    let from_host = &rest[login.len() + "@".len()..];
    ([before_authority, from_host].concat(), Some(login))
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
    let (without_login, _) = split_login(&next.to_string());
    Ok(Some(without_login.parse()?))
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
