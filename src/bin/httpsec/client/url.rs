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

/// Whether `url` claims to be an HTTPSY URL, in either form. A malformed one counts, since it must
/// fail as such, and never be sent as an ordinary URL.
pub(crate) fn is_httpsy(url: &Uri) -> bool {
    let authority = url.authority().map_or("", |authority| authority.as_str());
    url.scheme_str() == Some("httpsy") || login::key_id_of(authority).is_some()
}

/// Parses a URL from the command line. As with curl, one with no scheme is an http URL.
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

/// Wraps the parser of an option whose URL must not have `user:password@`.
///
/// clap prints the value that an ordinary parser refuses, so this refuses a login first, with a
/// message that leaves the value out.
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

/// Whether the value of an option, which is a URL or a path, seems to have a login.
fn has_login(text: &str) -> bool {
    let has_scheme = text
        .split_once("://")
        .is_some_and(|(scheme, _)| !scheme.contains('/'));
    if has_scheme {
        return login::hide(text) != text;
    }

    // A file or a Unix socket may have an `@` in its name. Only text like `user:password@` is taken
    // for a URL that lacks its scheme.
    let Some((before_at, _)) = text.split_once('@') else {
        return false;
    };
    before_at.contains(':') && !before_at.contains(['/', '\\']) && !before_at.starts_with("unix:")
}

/// The server that a URL leads to: its key-id for HTTPSY, and otherwise its scheme, host and port.
/// Credentials that are meant for one origin must not be sent to another.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Origin(String);

impl Origin {
    pub(crate) fn of(url: &Uri) -> Self {
        // The key-id alone names an HTTPSY server. Its locators only say where to look.
        if let Ok(url) = HttpsyUrl::try_from(url) {
            return Self(url.key_id().to_string());
        }

        let scheme = url.scheme_str().unwrap_or_default();
        let host = url.host().unwrap_or_default();
        let default_port = if scheme == "https" { 443 } else { 80 };
        let port = url.port_u16().unwrap_or(default_port);
        Self(format!("{scheme}://{host}:{port}").to_ascii_lowercase())
    }
}

/// Where a response to `url` redirects, if it does. It fails unless that is an http, https or
/// HTTPSY URL. A login in the `Location` is dropped.
pub(crate) fn redirect_of<B>(url: &Uri, response: &Response<B>) -> Result<Option<Uri>> {
    // Unlike the library, the command also follows a 300 that names a `Location`.
    let status = response.status();
    let is_redirect = redirect::is_redirect(status) || status == StatusCode::MULTIPLE_CHOICES;
    let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
        return Ok(None);
    };

    if let Ok(text) = location.to_str()
        && let Ok(httpsy) = text.parse::<HttpsyUrl>()
    {
        return Ok(Some(httpsy.into()));
    }
    let next = resolve_location(url, location).context("the redirect cannot be followed")?;
    let is_supported = matches!(next.scheme_str(), Some("http" | "https")) || is_httpsy(&next);
    ensure!(
        is_supported,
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
