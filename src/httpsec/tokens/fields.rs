//! Fields of any length in the stored formats: a 4-byte big-endian length, and then the bytes.

/// The bytes that a field takes beside its contents.
pub(super) const FIELD_OVERHEAD: usize = size_of::<u32>();

pub(super) fn put_field(output: &mut Vec<u8>, field: &[u8]) {
    output.extend_from_slice(&(field.len() as u32).to_be_bytes());
    output.extend_from_slice(field);
}

/// Takes one field off the front of `input`. Returns `None` if no whole field is left.
pub(super) fn take_field<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, rest) = input.split_first_chunk()?;
    let (field, rest) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
    *input = rest;
    Some(field)
}
