//! The current time as a header value, for the `Expires` of a response (section 5.3).

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::HeaderValue;

/// The text of one second.
struct FormattedDate {
    unix_second: u64,
    text: HeaderValue,
}

thread_local! {
    static LATEST: RefCell<Option<FormattedDate>> = const { RefCell::new(None) };
}

/// The time now. Every response needs it, so each thread formats it only once a second.
pub(super) fn http_date() -> HeaderValue {
    // `httpdate` panics on a time before 1970.
    let now = SystemTime::now().max(UNIX_EPOCH);
    let unix_second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();

    LATEST.with_borrow_mut(|latest| {
        if let Some(date) = latest
            && date.unix_second == unix_second
        {
            return date.text.clone();
        }

        let text = HeaderValue::try_from(httpdate::fmt_http_date(now)).expect("a date is ASCII");
        latest
            .insert(FormattedDate { unix_second, text })
            .text
            .clone()
    })
}
